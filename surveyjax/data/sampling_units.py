"""A design's weights, clusters and strata as a table holds them, checked and coded."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from estimators.arrays import AnyArray
from estimators.design import SurveyDesign
from estimators.sandwich import Clusters
from estimators.strata import CENSUS, Strata
from surveyjax.data.crossing import crossed
from surveyjax.data.design import Design, as_names
from surveyjax.errors import DataError, InferenceWarning, listing
from surveyjax.log import Log

FEW_CLUSTERS = 30
FEW_DF = 8  # below which the US National Center for Health Statistics doubts an error
FEW_EFFECTIVE = 100  # rows, if weights have also cost three quarters of the sample
ONE_CLUSTER = "has a single value. Use a finer one, or none."


def warn_of_few_effective(weights: np.ndarray, subject: str, log: Log) -> None:
    """Of weights so unequal that a few rows decide the result, by Kish's (1965) measure."""
    shares = weights / weights.sum()
    if (effective := 1 / (shares @ shares)) >= min(FEW_EFFECTIVE, len(shares) / 4):
        return
    heavy = np.searchsorted(np.cumsum(np.sort(shares)[::-1]), 0.5) + 1
    log.warn_once(
        InferenceWarning,
        f"{subject} leaves an effective sample of {effective:.0f} among {len(shares):,} rows, "
        f"with half of all weight on {heavy:,}. Intervals are then far too narrow. Check the "
        "largest weights, and trim them or declare any code with missing=.",
    )


def code_clusters(values: AnyArray, subject: str, log: Log, sort: bool = False) -> Clusters:
    """Clusters from their labels. `subject` opens the messages, with the table and the column."""
    codes, levels = pd.factorize(values, sort=sort)
    if len(levels) < 2:
        raise DataError(f"{subject} {ONE_CLUSTER}")
    if len(levels) < FEW_CLUSTERS:
        log.warn(InferenceWarning, _few_clusters(subject, len(levels)))
    return Clusters(codes, len(levels))


def _few_clusters(subject: str, count: int) -> str:
    return f"{subject} has only {count} clusters, so clustered errors are likely too small."


def require_two_units(design: SurveyDesign, label: str) -> SurveyDesign:
    """The design, unless its rows are in one cluster, whose total influence is always zero."""
    if design.units_at_least < 2:
        raise DataError(
            f"{label}: all the rows in use are in one cluster, so the estimates would seem free of "
            "error. Use a wider group."
        )
    return design


class Sample(NamedTuple):
    """The design's `columns` in all the rows that were sampled, and which of those are `used`."""

    design: Design
    columns: Mapping[str, pd.Series]
    used: np.ndarray
    label: str
    log: Log

    def units(self) -> tuple[np.ndarray, Strata]:
        """Each row's unit, and the units' strata. Without clusters, a row is a unit."""
        design, count = self.design, len(self.used)
        stratum = self._crossed(np.zeros(count, int), as_names(design.strata))
        if design.cluster is not None:
            unit = self._crossed(stratum, as_names(design.cluster))
            self._check_stages(stratum, unit)
        else:
            unit = np.arange(count)
            if design.strata is not None:
                unit[stratum.argsort(kind="stable")] = np.arange(count)
        codes = np.empty(unit.max() + 1, int)
        codes[unit] = stratum
        sizes = np.bincount(codes)
        fractions = self._fractions(stratum, sizes)
        if design.weights is None and np.ptp(fractions) > 0.01 * fractions.max():
            self.log.warn_once(
                InferenceWarning,
                f"{self.label}: by fpc={design.fpc!r} the strata were sampled at different rates, "
                "so estimates without weights are biased. R makes weights from it; give weights=.",
            )
        in_use = np.bincount(stratum[self.used], minlength=len(sizes)) > 0
        self._check_lonely(stratum, (sizes == 1) & (1 - fractions >= CENSUS), in_use)
        self._check_count(int(np.count_nonzero(np.bincount(unit[self.used]))), int(in_use.sum()))
        return unit, Strata.of(codes, fractions, design.lonely_psu, in_use)

    def _crossed(self, codes: np.ndarray, names: list[str]) -> np.ndarray:
        return crossed(codes, (self.columns[name] for name in names))

    def _named(self, stratum: np.ndarray, marked: np.ndarray) -> str:
        """Words for the strata that a mask marks."""
        if not (names := as_names(self.design.strata)):
            return "the sample"
        firsts = np.unique(stratum, return_index=True)[1][marked]
        each = [" ".join(str(self.columns[name].iloc[row]) for name in names) for row in firsts[:7]]
        noun = "stratum" if len(firsts) == 1 else f"{len(firsts):,} strata:"
        shown = ", ".join(each[:6]) + ", …" * (len(each) > 6)
        return f"{noun} {shown} of {listing([repr(name) for name in names])}"

    def _fractions(self, stratum: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The share of each stratum's units that was sampled."""
        fpc = self.design.fpc
        given = np.full(len(sizes), 0.0 if fpc is None or isinstance(fpc, str) else fpc)
        if isinstance(fpc, str):
            given[stratum] = values = self.columns[fpc].to_numpy()
            if (varies := np.bincount(stratum, ~np.isclose(values, given[stratum])) > 0).any():
                raise DataError(
                    f"{self.label}: fpc={fpc!r} varies within {self._named(stratum, varies)}. It "
                    "must be the same in all of a stratum's rows; check strata=."
                )
        is_count = (given > 1).any()
        if (wrong := given < (sizes if is_count else 0)).any():
            raise DataError(
                f"{self.label}: fpc={fpc!r} is {given[wrong][0]:g} where {sizes[wrong][0]:,} "
                f"units were sampled, in {self._named(stratum, wrong)}. Give for every stratum its "
                "number of clusters in the population, or for every one the fraction sampled."
            )
        return sizes / given if is_count else given

    def _check_lonely(self, stratum: np.ndarray, lonely: np.ndarray, in_use: np.ndarray) -> None:
        design, lonely = self.design, lonely & in_use
        if not lonely.any():
            return
        unit = "row" if design.cluster is None else "cluster"
        if design.strata is None and design.cluster is not None:
            raise DataError(f"{self.label}: {design.cluster!r} {ONE_CLUSTER}")
        found = f"{self.label}: there is only one {unit} in {self._named(stratum, lonely)}"
        if (lonely == in_use).all() and design.lonely_psu != "adjust":
            remedy = " Use coarser strata." if design.strata else ""
            raise DataError(f"{found}, so no variance can be estimated.{remedy}")
        if design.lonely_psu == "fail":
            raise DataError(
                f"{found}, which shows no variance. If you filtered the table, pass it whole and "
                "choose the rows with subpopulation= or, in a job without it, by giving the others "
                'weight zero. Otherwise merge such strata, or give the Design lonely_psu="adjust" '
                '(cautious), "average", or "certainty" (for clusters that were sure to be drawn).'
            )

    def _check_count(self, units: int, strata: int) -> None:
        design = self.design
        if design.strata is not None and units - strata < FEW_DF and design.df is None:
            self.log.warn_once(
                InferenceWarning,
                f"{self.label}: the sampled units in use, {units:,}, less their strata leave "
                f"{units - strata} degrees of freedom, so the errors are themselves uncertain.",
            )
        elif design.strata is None and design.cluster is not None and units < FEW_CLUSTERS:
            self.log.warn_once(
                InferenceWarning, _few_clusters(f"{self.label}: {design.cluster!r}", units)
            )

    def _check_stages(self, stratum: np.ndarray, unit: np.ndarray) -> None:
        """R reads several columns as stages of sampling, and uses the first alone."""
        first, *later = as_names(self.design.cluster)
        if not later or (coarse := self._crossed(stratum, [first]).max()) == unit.max():
            return
        message = (
            f"{self.label}: the clusters are the {unit.max() + 1:,} combinations of "
            f"{listing([repr(name) for name in (first, *later)])}. If those are stages of "
            f"sampling, errors are too small: name only {first!r}, which makes {coarse + 1:,} "
            "clusters."
        )
        if self._crossed(stratum, later).max() == unit.max():  # so the first was no part of a key
            self.log.warn_once(InferenceWarning, message)
        else:
            self.log.note_once(message)
