"""The checks that each model of a fit makes on its own, as one table."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext

import pandas as pd

from surveyjax.data.groups import group_columns
from surveyjax.errors import DataError
from surveyjax.io.write.summary import noted
from surveyjax.jobs.imputation.group_models import Fitted, GroupModel, models_of
from surveyjax.jobs.imputation.inputs import Origin
from surveyjax.log import Log, Report


def by_model(
    fitted: Fitted,
    origin: Origin,
    report: Report,
    check: Callable[[GroupModel, Origin, Log], pd.DataFrame],
) -> pd.DataFrame:
    """With `by`, the table has a first level of groups, and a note names its group if need be."""
    tables, notes, log = {}, dict[str, Sequence[str]](), Log.after(report)
    by = group_columns(origin.spec.variables.by)
    for model, own in zip(models_of(fitted), origin.each, strict=True):
        with about(group_words(by, model.label)) if by else nullcontext():
            tables[model.label] = check(model, own, own_log := Log())
        notes[model.label] = own_log.notes
        log.warnings += own_log.warnings
    log.notes += joined_notes(notes, by)
    return noted(pd.concat(tables, names=[",".join(by)]) if by else tables[""], log.footnotes)


def joined_notes(notes: dict[str, Sequence[str]], by: list[str]) -> list[str]:
    """What all the groups say is said once, and the rest with its group's name."""
    lines = (
        note
        if all(note in others for others in notes.values())
        else f"{group_words(by, label)}: {note}"
        for label, own in notes.items()
        for note in own
    )
    return list(dict.fromkeys(lines))


def group_words(by: list[str], label: str) -> str:
    return f"{','.join(by)} = {label}"


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Begin any refusal with its subject."""
    try:
        yield
    except DataError as error:
        raise DataError(f"{subject}: {error}") from None
