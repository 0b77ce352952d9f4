"""Raw covariates, with their empty cells and rare levels, encoded alike in two surveys."""

from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estimators.covariate_imputation.encoding import Encoding
from surveyjax.data.formulas import Terms
from surveyjax.data.groups import as_written
from surveyjax.data.survey import Survey
from surveyjax.data.two_surveys import Pair
from surveyjax.errors import ComparabilityWarning, DataError, listing
from surveyjax.io.limits import MOST_DESIGN_COLUMNS, MOST_LEVELS, require_room
from surveyjax.jobs.covariate_imputation.matching import respelt
from surveyjax.log import Log

LINEAR, DUMMY, WIGGLE, INTERACTION = range(4)  # the groups of columns that share a prior
RARE = 30  # donor rows, with fewer of which a level says nothing of the spread
ROWS_FOR_SPLINES = 200
FAR = 0.25  # of the donor's range, beyond its ends
SUSPECT_SHARE = 0.05  # of the recipient, in new levels or far outside the donor's range
SUSPECT_SDS = 1.0
SHIFTS = ("donor", "recipient", "difference", "empty_donor", "empty_recipient", "outside")


@dataclass(frozen=True, eq=False)
class Covariates:
    """The design's columns, by their `names`, and the `sources` in the tables that make them.

    `scales` has what each was divided by. `shifts` has a row for each term, with its column that
    differs most between the surveys.
    """

    encodings: tuple[Encoding, ...]
    names: tuple[str, ...]
    sources: tuple[str, ...]
    scales: np.ndarray
    prior_group: np.ndarray
    in_spread: np.ndarray
    shifts: pd.DataFrame


class _Term(NamedTuple):
    """A term's raw `values`, (column, distinct value), and each row's code: the last if empty.

    `is_new` marks the columns of levels that only the recipient has.
    """

    label: str
    names: list[str]
    values: np.ndarray
    codes: Pair[np.ndarray]
    is_categorical: bool
    is_new: np.ndarray

    @property
    def in_new_level(self) -> np.ndarray:
        """By distinct value."""
        return self.values[self.is_new].any(axis=0)


class _Shift(NamedTuple):
    """How a term differs between the surveys: the figures of `SHIFTS`, and its `column` for them.

    Of the recipient's share `outside` the donor's values, some is `far` and the rest `new`.
    """

    column: str
    donor: float
    recipient: float
    difference: float
    empty_donor: float
    empty_recipient: float
    outside: float
    far: float
    new: float


def encode_covariates(
    terms: Terms, surveys: Pair[Survey], weights: Pair[np.ndarray], is_flexible: bool
) -> tuple[Covariates, Pair[tuple[np.ndarray, ...]]]:
    """The covariates of screened surveys, and each survey's codes in each term."""
    log, curved = surveys.donor.log, set[str]()
    encodings, names, codes, columns, shifts = [], list[str](), [], [], {}
    new_levels, empty = dict[str, int](), Pair(dict[str, int](), dict[str, int]())
    uneven = weights.map(lambda own: own if np.ptp(own) else None)
    for each in terms.each():
        term = _read_term(each, surveys)
        distinct = term.values.shape[1] + 1
        counts = term.codes.map(lambda own, size=distinct: np.bincount(own, minlength=size))  # type: ignore[misc]
        for tally, own in zip(empty, counts, strict=True):
            tally |= {term.label: int(own[-1])} if own[-1] else {}
        shifts[term.label] = _shift(term, uneven, counts)
        rows = (term.values[term.is_new] != 0) @ counts.recipient[:-1]
        new_levels |= dict(zip(compress(term.names, term.is_new), rows.tolist(), strict=True))
        values, own_names, own_columns = _standardised(term, counts, is_flexible)
        is_curved = is_flexible and len(term.names) == 1 and len(surveys.donor) >= ROWS_FOR_SPLINES
        is_curved = is_curved and not set(each.columns) <= curved
        encoding = Encoding.of(values, np.append(counts.donor[:-1], 0), is_curved)
        if wiggles := encoding.width - len(values):
            curved.update(each.columns)
        encodings.append(encoding)
        codes.append(term.codes)
        names += [*own_names, *(f"{term.label}[spline {k + 1}]" for k in range(wiggles))]
        columns += [*own_columns, *[(1.0, WIGGLE, False)] * wiggles]
    if len(names) > MOST_DESIGN_COLUMNS:
        raise DataError(
            f"covariates would have {len(names):,} columns, and the limit is "
            f"{MOST_DESIGN_COLUMNS:,}. Give a column of many places as area= instead."
        )
    by_term = pd.DataFrame(list(shifts.values()), list(shifts))
    by_term = by_term.sort_values("difference", key=abs, ascending=False)
    _tell(by_term, new_levels, empty, surveys, log)
    table = by_term[list(SHIFTS)].set_axis(by_term["column"].tolist())
    by_column = map(np.array, zip(*columns, strict=True))
    found = Covariates(tuple(encodings), tuple(names), terms.columns, *by_column, table)  # type: ignore[call-arg]
    return found, Pair(*map(tuple, zip(*codes, strict=True)))


def _distinct(survey: Survey, names: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Each kept row's code, −1 if it has an empty cell, and a mask of each code's first row."""
    codes = None
    for name in names:
        column = survey.column(name)
        own, levels = pd.factorize(column if survey.kept.all() else column[survey.kept])
        if codes is not None:
            filled = (codes >= 0) & (own >= 0)
            own[filled], own[~filled] = pd.factorize((codes * len(levels) + own)[filled])[0], -1
        codes = own
    assert codes is not None
    head = codes[: int(codes.argmax()) + 1]  # codes are numbered as they first appear
    firsts = np.zeros(len(codes), bool)
    firsts[: len(head)] = np.diff(np.maximum.accumulate(head), prepend=-1) > 0
    return codes, firsts if survey.kept.all() else survey.widen(firsts)


def _read_term(terms: Terms, surveys: Pair[Survey]) -> _Term:
    """The term is computed only once for each distinct value, so a census costs little."""
    label, state, factors, codes = terms.labels[0], dict[str, Any](), [], []
    if not terms.columns:
        raise DataError(f"covariates: {label} uses no column. Leave it out.")
    for survey in surveys:
        own, firsts = _distinct(survey, terms.columns)
        if not firsts.any():
            raise survey.error(f"{label} is empty in every row. Leave it out of covariates.")
        factors.append(terms.factor_values(survey, firsts, state))
        if survey is surveys.donor and any(state.values()):  # a mean or a knot is that of all rows
            terms.factor_values(survey, survey.widen(own >= 0), state := {})
            factors[0] = terms.factor_values(survey, firsts, state)
        codes.append(own)
        for values in factors[-1].values():
            if isinstance(values, np.ndarray) and not np.isfinite(values).all():
                broken = np.append(~np.isfinite(values).all(axis=1), False)[own]
                raise survey.error(
                    f"{label} is infinite or undefined in {survey.where(survey.widen(broken))}. "
                    "Correct those rows, declare their values with missing=, or use another "
                    "transform."
                )
    sizes = [int(own.max()) + 1 for own in codes]
    names, values = [""], np.ones((1, sum(sizes)))
    is_text = [isinstance(own, pd.Series) for own in factors[0].values()]
    for source in factors[0]:
        own_names, own = _factor_columns(source, Pair(*(each[source] for each in factors)), surveys)
        require_room(sum(sizes), len(names) * len(own), f"The design of {label}", "Leave it out.")
        names = [f"{left}:{right}".lstrip(":") for left in names for right in own_names]
        values = (values[:, None] * own).reshape(len(names), -1)
    used = values.any(axis=1) | (len(names) == 1)
    kind = np.min_scalar_type(sum(sizes))
    placed = (
        np.append(np.arange(first, first + size), sum(sizes)).astype(kind)[own]
        for own, first, size in zip(codes, [0, sizes[0]], sizes, strict=True)
    )
    names, values = np.array(names)[used].tolist(), values[used]
    is_new = np.logical_and(values.any(axis=1), ~values[:, : sizes[0]].any(axis=1)) & any(is_text)
    return _Term(label, names, values, Pair(*placed), all(is_text), is_new)


def _factor_columns(
    source: str, values: Pair[Any], surveys: Pair[Survey]
) -> tuple[list[str], np.ndarray]:
    """A factor's columns at the donor's distinct values, and then at the recipient's."""
    is_text = values.map(lambda own: isinstance(own, pd.Series))
    if is_text.donor != is_text.recipient:
        raise surveys.recipient.error(
            f"{source} holds {'text' if is_text.recipient else 'numbers'} here, but not in the "
            "other survey. Code it the same way in both."
        )
    if not is_text.donor:
        columns = np.vstack(values).T
        ends = [f"[{place + 1}]" for place in range(len(columns))] if len(columns) > 1 else [""]
        return [source + end for end in ends], columns
    if values.donor.nunique() > MOST_LEVELS or values.recipient.nunique() > MOST_LEVELS:
        raise DataError(
            f"{source} has over {MOST_LEVELS:,} categories. If it is a continuous variable, leave "
            "C() off; if it names places, give it as area=; if an id, leave it out."
        )
    written = values.map(lambda own: [as_written(value) for value in own])
    if not set(written.donor) & set(written.recipient):
        shown = written.map(lambda own: listing([repr(each) for each in dict.fromkeys(own)]))
        raise surveys.recipient.error(
            f"{source} is {shown.recipient} here, but {shown.donor} in the other survey. Code it "
            "the same way in both, or leave it out."
        )
    if alike := respelt(*written.map(lambda own: [(value,) for value in own])):
        words = (
            f"{surveys.recipient.label}: {source} has {listing(alike)} of the donor's, and such a "
            "level counts as new. Write it the same way in both."
        )
        if words not in surveys.donor.log.warnings:
            surveys.donor.log.warn(ComparabilityWarning, words)
    levels = sorted({*written.donor, *written.recipient}, key=lambda v: (isinstance(v, str), v))
    places = {level: place for place, level in enumerate(levels)}
    codes = np.array([places[value] for value in [*written.donor, *written.recipient]])
    return [f"{source}[{level}]" for level in levels], 1.0 * (codes == np.c_[: len(levels)])


def _standardised(
    term: _Term, counts: Pair[np.ndarray], is_flexible: bool
) -> tuple[np.ndarray, list[str], list[tuple[float, int, bool]]]:
    """Centred columns, with their names, and each one's scale, prior and part in the spread.

    An empty cell or a new level lies at the donor's mean, and has a dummy that moves it from there.
    Dummies are not scaled, so that a rare level is shrunk the most.
    """
    values, names, seen = term.values, term.names, counts.donor[:-1]
    means = values @ seen / seen.sum()
    is_dummy = ((values == 0) | (values == 1)).all(axis=1)
    sds = np.sqrt((values - means[:, None]) ** 2 @ seen / seen.sum())
    is_flat = sds <= 1e-9 * np.abs(means)
    scales = np.where(is_dummy | is_flat, 1.0, sds)
    rows = np.where(is_dummy, np.minimum(means, 1 - means), ~is_flat) * seen.sum()
    values = (values - means[:, None]) / scales[:, None]
    values[is_flat & ~is_dummy] = 0  # its slope has no scale, so its prior would mean nothing
    values[np.ix_(~term.is_new, term.in_new_level)] = 0
    kept = np.arange(len(names))
    has_base = np.count_nonzero(means) <= 2 or not is_flexible  # else every level is shrunk alike
    if term.is_categorical and has_base and len(kept) > 1:
        kept = np.delete(kept, means.argmax())
    values = np.pad(values[kept], [(0, 0), (0, 1)])
    columns = [(scales[k], DUMMY if is_dummy[k] else LINEAR, rows[k] >= RARE) for k in kept]
    names = [names[k] for k in kept]
    if counts.donor[-1] or counts.recipient[-1]:
        is_empty = np.arange(values.shape[1]) == len(seen)
        values = np.vstack([values, is_empty - counts.donor[-1] / counts.donor.sum()])
        names.append(f"{term.label}[empty]")
        columns.append((1.0, DUMMY, counts.donor[-1] >= RARE))
    return values, names, columns


def _shift(term: _Term, weights: Pair[np.ndarray | None], counts: Pair[np.ndarray]) -> _Shift:
    """At the term's column whose weighted mean differs most."""
    totals = [
        count if own is None else np.bincount(codes, own, len(count))
        for codes, own, count in zip(term.codes, weights, counts, strict=True)
    ]
    shares, seen = [own / own.sum() for own in totals], counts.donor
    filled = [own[:-1] / own[:-1].sum() for own in shares]
    means = [term.values @ own for own in filled]
    pairs = zip(means, filled, strict=True)
    variance = sum((term.values - mean[:, None]) ** 2 @ own for mean, own in pairs) / 2
    apart = np.where(np.isclose(means[0], means[1], rtol=1e-9, atol=0), 0, means[1] - means[0])
    differences = apart / np.sqrt(np.maximum(variance, apart**2 / 99**2) + 1e-300)
    known = term.values[:, seen[:-1] > 0]
    low, high = known.min(axis=1, keepdims=True), known.max(axis=1, keepdims=True)
    slack = FAR * (high - low) + 1e-6 * np.abs(high)
    outside = ((term.values < low - slack) | (term.values > high + slack)).any(axis=0)
    most = int(np.abs(differences).argmax())
    figures = [means[0][most], means[1][most], differences[most], shares[0][-1], shares[1][-1]]
    marks = outside, outside & ~term.in_new_level, term.in_new_level
    return _Shift(term.names[most], *figures, *(shares[1][:-1] @ own for own in marks))


def _tell(
    shifts: pd.DataFrame,
    new_levels: dict[str, int],
    empty: Pair[dict[str, int]],
    surveys: Pair[Survey],
    log: Log,
) -> None:
    def counted(rows: dict[str, int]) -> str:
        return listing(
            [f"{name} ({rows[name]:,})" for name in sorted(rows, key=lambda n: -rows[n])]
        )

    def shown(values: pd.Series, pattern: str) -> str:
        return listing([f"{name} ({value:{pattern}})" for name, value in values.items()])

    for survey, rows in zip(surveys, empty, strict=True):
        if rows:
            log.note_once(
                f"{survey.label}: empty cells count as a level of their own in {counted(rows)}."
            )
    whose = surveys.recipient.label

    def tell_of_unseen(shares: pd.Series, words: str, remedy: str) -> None:
        # The donor would have had many such rows, were they of its population.
        is_common = shares.max() > max(RARE / len(surveys.donor), SUSPECT_SHARE / 10)
        if is_common or shares.max() > SUSPECT_SHARE:
            log.warn(ComparabilityWarning, f"{whose}: {words} {remedy}")
        else:
            log.note(f"{whose}: {words}")

    if new_levels:
        words = (
            "rows in a level that the donor lacks get the donor's average for that term: "
            f"{counted(new_levels)}."
        )
        most = f"{shifts['new'].max():.2%} of the recipient in {shifts['new'].idxmax()}"
        tell_of_unseen(shifts["new"], words, f"They are {most}. Check the codes.")
    if len(far := shifts["far"][shifts["far"] > 0].sort_values(ascending=False)):
        words = (
            "some households lie far outside the donor's values, so their outcome is "
            f"extrapolated: {shown(far.clip(lower=1e-4), '.2%')}."
        )
        tell_of_unseen(far, words, "Check the units and the codes.")
    if len(apart := shifts.set_index("column")["difference"].loc[lambda d: d.abs() > SUSPECT_SDS]):
        log.warn(
            ComparabilityWarning,
            f"{whose}: these covariates' means differ from the donor's by over {SUSPECT_SDS:g} SD: "
            f"{shown(apart, '+.1f')}. If the questions or the units differ, leave them out.",
        )
    gaps = shifts["empty_recipient"] - shifts["empty_donor"]
    if len(gaps := gaps[gaps.abs() > 2 * SUSPECT_SHARE]):
        log.warn(
            ComparabilityWarning,
            f"{whose}: the share of empty cells differs from the donor's in {shown(gaps, '+.0%')}. "
            "If an empty cell means something else in each survey, fill it or leave the term out.",
        )
