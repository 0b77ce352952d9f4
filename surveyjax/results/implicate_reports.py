"""What the fits to several implicates say, said once."""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import TypeVar

from surveyjax.errors import DataError, SurveyWarning, listing
from surveyjax.log import Log, Report, depth_of_user_code

Value = TypeVar("Value")
FIGURE = re.compile(r"(?<![\w'])-?\d[\d,]*(\.\d+)?(e[+-]?\d+)?")


class Numbered(tuple[Hashable, ...]):
    """The labels of runs that go by another `noun` than implicate."""

    noun: str

    def __new__(cls, noun: str, labels: Iterable[Hashable]) -> "Numbered":
        numbered = super().__new__(cls, labels)
        numbered.noun = noun
        return numbered


def noun(labels: Sequence[Hashable]) -> str:
    return labels.noun if isinstance(labels, Numbered) else "implicate"


def for_each(labels: Sequence[Hashable], function: Callable[[int], Value]) -> list[Value]:
    """The function's value at each implicate's place. A warning is raised only the first time.

    An error names its implicate, unless that is the first, whose faults are usually those of all.
    """
    values, said = [], set[tuple[str, int]]()
    for place, label in enumerate(labels):
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", SurveyWarning)
                values.append(function(place))
        except DataError as error:
            if place == 0:
                raise
            raise DataError(f"In {noun(labels)} {label}: {error}") from None
        finally:
            for key, each in zip(_keys([str(w.message) for w in caught]), caught, strict=True):
                if key not in said:
                    said.add(key)
                    warnings.warn(each.message, stacklevel=depth_of_user_code())
    return values


def merged(each: Sequence[Sequence[str]], labels: Sequence[Hashable]) -> list[str]:
    """Sentences that differ only in their figures as one, which says whose figures it has."""
    found: dict[tuple[str, int], dict[Hashable, str]] = {}
    for label, sentences in zip(labels, each, strict=True):
        for key, sentence in zip(_keys(sentences), sentences, strict=True):
            found.setdefault(key, {})[label] = sentence
    lines = []
    for versions in found.values():
        (label, line), *others = versions.items()
        if len(versions) < len(labels):
            line += f" (In {noun(labels)}{'s' * bool(others)} {listing(list(versions))}.)"
        elif len(set(versions.values())) > 1:
            line += f" (In every {noun(labels)}; figures of {noun(labels)} {label}.)"
        lines.append(line)
    return lines


def merged_facts(reports: Sequence[Report], labels: Sequence[Hashable]) -> dict[str, str]:
    """The first fit's facts, each marked as its own if another's differs."""
    facts = [dict(report.facts) for report in reports]
    whose = f" ({noun(labels)} {labels[0]})"
    return {
        name: fact + whose * any(own.get(name) != fact for own in facts)
        for name, fact in facts[0].items()
    }


def merged_log(reports: Sequence[Report], labels: Sequence[Hashable], before: Log) -> Log:
    """The fits' losses, notes, warnings and any failure, after what was said `before` them."""
    log = Log(dict(before.dropped), list(before.notes), list(before.warnings))
    for reason, rows in (item for report in reports for item in report.dropped):
        log.dropped[reason] = max(rows, log.dropped.get(reason, 0))
    notes = merged([report.notes for report in reports], labels)
    log.notes += [note for note in notes if note not in log.notes]
    log.warnings += merged([report.warnings for report in reports], labels)
    failures = merged([[r.failure] if r.failure else [] for r in reports], labels)
    if failures := [before.failure, *failures] if before.failure else failures:
        log.failure = failures[0]
        log.warnings += failures[1:]
    return log


def _keys(sentences: Sequence[str]) -> Iterator[tuple[str, int]]:
    """Each sentence without its figures, and how many like it have come before."""
    counts = Counter[str]()
    for sentence in sentences:
        counts[form := FIGURE.sub("#", sentence)] += 1
        yield form, counts[form]
