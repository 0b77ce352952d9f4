"""A survey's design as the user names it. `estimators.design` does its arithmetic."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, Literal, get_args

import pandas as pd

from estimators.strata import LonelyPsu
from surveyjax.errors import DataError, listing, suggest
from surveyjax.io.metadata import all_names
from surveyjax.io.names import listed, match_name, matches_pattern, plain
from surveyjax.validate import require_choice, require_number

# A column's name; None for the one given to the fit; False or "" for none at all.
DesignColumn = str | Literal[False] | None
Columns = str | Sequence[str] | None
METHODS = {
    "brr": "balanced repeated",
    "fay": "Fay",
    "jk1": "jackknife",
    "jk2": "paired jackknife",
    "jkn": "stratified jackknife",
    "sdr": "successive-difference",
    "bootstrap": "bootstrap",
}
OTHER_SPELLINGS = {"successive-difference": "sdr", "acs": "sdr", "other": None}
OF_REPLICATES = (
    *("method", "fay", "scale", "rscales", "mse"),
    *("combined_weights", "multiplicities", "empty_as_zero"),
)


@dataclass(frozen=True, repr=False)
class Design:
    """How a survey was sampled: its weights, with strata and clusters or with replicate weights.

    Args:
        weights: The column of sampling weights.
        strata: The column of strata, or several that together name one.
        cluster: The column of first-stage clusters (PSUs), or several that together name one.
            Their numbers may start again in each stratum.
        fpc: The finite-population correction, as a column or a number: how many clusters the
            stratum has in the population or, if never above 1, the fraction of them sampled.
        lonely_psu: What a stratum with one cluster adds to a variance, as in R: nothing
            (`"certainty"`, `"remove"`), its deviation from zero (`"adjust"`), or the other strata's
            `"average"`. With `"fail"` it is refused.
        replicates: The replicate weights: a list, or a pattern with `*`, `?` or `[0-9]`.
        method: How they were made: `"brr"`, `"fay"`, `"jk1"`, `"jk2"`, `"jkn"`, `"sdr"`
            (successive differences) or `"bootstrap"`.
        fay: Fay's coefficient.
        scale: What multiplies the sum of squared deviations, if not the method's own.
        rscales: A further multiplier for each replicate, as `"jkn"` has.
        mse: Take deviations from the full sample's estimate; if False, from the replicates' mean.
        combined_weights: False if the replicates are only factors, to multiply `weights` by.
        multiplicities: Columns that multiply the replicates one for one, as the SCF has.
        empty_as_zero: An empty replicate weight means that the row is out of that replicate.
        df: The design's degrees of freedom, if the survey's manual gives them.
        id: The column, or columns, by which the implicates are checked to hold the same rows.
        implicate: The column that numbers stacked implicates; True if the data are a list of them.

    >>> Design(weights="factor", strata="est_dis", cluster="upm")
    Design(weights='factor', strata='est_dis', cluster='upm')
    >>> Design(weights="NWEIGHT", replicates="BRRWT*", method="fay", fay=0.5).describe(5686, True)
    "5,686 rows, weighted by 'NWEIGHT', with the Fay replicate weights 'BRRWT*'"
    """

    weights: str | None = None
    _: KW_ONLY
    strata: Columns = None
    cluster: Columns = None
    fpc: str | float | None = None
    lonely_psu: LonelyPsu = "fail"
    replicates: Columns = None
    method: str | None = None
    fay: float | None = None
    scale: float | None = None
    rscales: float | Sequence[float] | None = None
    mse: bool = True
    combined_weights: bool = True
    multiplicities: Columns = None
    empty_as_zero: bool = False
    df: float | None = None
    id: Columns = None
    implicate: str | Literal[True] | None = None

    def __post_init__(self) -> None:
        for name in ("strata", "cluster", "replicates", "multiplicities", "id"):
            object.__setattr__(self, name, _columns(name, getattr(self, name)))
        for name in ("weights", "implicate"):
            value = getattr(self, name)
            if not (
                value is None or isinstance(value, str) or (name, value) == ("implicate", True)
            ):
                raise DataError(f"{name}: a column's name is needed, not {type(value).__name__}.")
        for name in ("fpc", "df", "scale"):
            if (value := getattr(self, name)) is not None and not (
                name == "fpc" and _is_name(value)
            ):
                object.__setattr__(self, name, require_number(name, value, 0))
        if self.rscales is not None:
            each = tuple(_not_negative("rscales", value) for value in listed(self.rscales))
            if not any(each):
                raise DataError("rscales has no positive number, so every error would be zero.")
            object.__setattr__(self, "rscales", each)
        for name in ("mse", "combined_weights", "empty_as_zero"):
            require_choice(name, getattr(self, name), (True, False))
        require_choice("lonely_psu", self.lonely_psu, get_args(LonelyPsu))
        if self.replicates is not None:
            self._settle_replicates()
        elif idle := [name for name in self.given if name in OF_REPLICATES]:
            raise DataError(
                f"{listing(idle)} only describes replicate weights. Name those with replicates=."
            )
        elif self.lonely_psu != "fail" and self.strata is None:
            raise DataError("lonely_psu is a rule for strata. Name those with strata=.")

    def _settle_replicates(self) -> None:
        if idle := [
            name for name in self.given if name in ("strata", "cluster", "fpc", "lonely_psu")
        ]:
            raise DataError(
                f"Replicate weights hold the whole design, so {listing(idle)} would do nothing. "
                "Give one or the other."
            )
        if self.weights is None:
            raise DataError("Replicate weights need weights=, the column of the full sample's.")
        if match_name(self.weights, as_names(self.replicates)) is not None:
            raise DataError(
                f"replicates lists {self.weights!r}, the full sample's weight. Leave it out."
            )
        method = self.method and plain(self.method)
        method = OTHER_SPELLINGS.get(str(method), method)
        if self.fay is not None:
            object.__setattr__(self, "fay", _not_negative("fay", self.fay, 1))
            if method not in (None, "brr", "fay"):
                raise DataError(f'fay= belongs to method="fay", not to method={self.method!r}.')
            method = "fay"
        elif method == "fay":
            raise DataError('method="fay" needs the coefficient in the survey\'s manual: fay=0.5.')
        if method is None and self.scale is None and self.rscales is None:
            raise DataError(
                "Replicate weights need the method= in the survey's manual, which is one of "
                f"{', '.join(map(repr, METHODS))}, or the scale= of its variance formula."
            )
        if method is not None:
            require_choice("method", method, METHODS)
        if method in ("brr", "fay", "sdr") and self.scale is not None:
            raise DataError(f"method={method!r} has a scale of its own. Leave out one of the two.")
        object.__setattr__(self, "method", method)

    def __repr__(self) -> str:
        return f"Design({', '.join(f'{name}={value!r}' for name, value in self.given.items())})"

    @classmethod
    def of(
        cls, design: "DesignArgument", weights: DesignColumn, cluster: DesignColumn, side: str = ""
    ) -> "Design":
        """From a job's `design` and its two shorthands, whose names all begin with `side`."""
        if design is None or design is False:
            return NO_DESIGN.overridden(None, weights, cluster)
        if isinstance(design, Mapping):
            known = [field.name for field in fields(cls)]
            if unknown := [key for key in design if key not in known]:
                raise DataError(f"{side}design has no {unknown[0]!r}. {suggest(unknown[0], known)}")
            design = cls(**design)
        if not isinstance(design, Design):
            raise DataError(f"{side}design must be an sj.Design(...), not {design!r:.60}.")
        whole = design.overridden(None, None if design.weights else weights, None)
        whole = whole.overridden(None, None, None if design.cluster else cluster)
        for name, given in (("weights", weights), ("cluster", cluster)):
            own = getattr(whole, name)
            if given is not None and plain(_columns(name, _chosen(given, None))) != plain(own):
                raise DataError(
                    f"{side}{name}={given!r} contradicts {side}design, which has {name}={own!r}. "
                    f"Leave out {side}{name}."
                )
        return whole

    def overridden(
        self, design: "DesignArgument", weights: DesignColumn, cluster: DesignColumn
    ) -> "Design":
        """The design of a later analysis, which may be another, name other columns, or be off."""
        if design is not None:
            return Design.of(design, weights, cluster)
        if self.replicates is not None and _chosen(weights, self.weights) != self.weights:
            raise DataError(
                f"The replicate weights belong to {self.weights!r}. For other weights pass a whole "
                "design=, or design=False for none."
            )
        return replace(
            self, weights=_chosen(weights, self.weights), cluster=_chosen(cluster, self.cluster)
        )

    @property
    def given(self) -> dict[str, Any]:
        """The arguments that are not at their defaults."""
        values = ((field, getattr(self, field.name)) for field in fields(self))
        return {field.name: value for field, value in values if value != field.default}

    @property
    def names(self) -> list[str]:
        """The columns that each row must have, which leaves out replicates and implicates."""
        named = [self.weights, *as_names(self.cluster), *as_names(self.strata), self.fpc]
        return list(dict.fromkeys(name for name in named if isinstance(name, str)))

    @property
    def needs(self) -> list[str]:
        """What to read of a wide file: `names`, and the replicates' names or patterns."""
        return [*self.names, *as_names(self.replicates), *as_names(self.multiplicities)]

    @property
    def is_complex(self) -> bool:
        """Whether it says anything about the sampling."""
        return bool(self.given.keys() - {"id", "implicate"})

    @property
    def is_plain(self) -> bool:
        """Whether it says no more than the shorthands `weights=` and `cluster=` can."""
        others = self.given.keys() - {"weights", "cluster", "id", "implicate"}
        return not others and len(as_names(self.cluster)) < 2

    def require_units(self, argument: str = "design") -> None:
        """Refuse a bootstrap of a design that does not say what was sampled."""
        if self.replicates is not None:
            raise DataError(
                f'errors="bootstrap" redraws clusters, and the replicate weights of {argument} '
                "name none. Leave errors out: the default uses those weights."
            )

    def columns_in(self, frame: pd.DataFrame) -> list[str]:
        """`names`, and the table's replicate weights."""
        return [
            *self.names,
            *self.matching("replicates", frame),
            *self.matching("multiplicities", frame),
        ]

    def matching(self, option: str, frame: pd.DataFrame) -> list[str]:
        """The columns that an option's names or patterns stand for. No pattern takes `weights`."""
        known = [name for name in all_names(frame) if isinstance(name, str)]
        others = [name for name in known if name != match_name(self.weights, known)]
        found = []
        for given in as_names(getattr(self, option)):
            own = match_name(given, known)
            matches = [own] if own else [name for name in others if matches_pattern(name, given)]
            if not matches:
                raise DataError(
                    f"{option}={given!r} matches no column. In a pattern, * stands for any text, "
                    f"? for one character and [0-9] for one digit. {suggest(given, known)}"
                )
            found += matches
        return list(dict.fromkeys(found))

    def describe(self, rows: int | str, refitted: bool = False) -> str:
        """The design in words, after a number of rows or other words for them.

        `refitted` says that the estimator was run on each of any replicates.
        """
        parts = [rows if isinstance(rows, str) else f"{rows:,} rows"]
        for verb, names in (
            ("weighted", self.weights),
            ("stratified", self.strata),
            ("clustered", self.cluster),
        ):
            if names:
                parts.append(f"{verb} by {' × '.join(map(repr, as_names(names)))}")
        if self.fpc is not None:
            parts.append(f"with the finite-population correction {self.fpc!r}")
        if self.lonely_psu != "fail":
            parts.append(f"lonely_psu={self.lonely_psu!r}")
        if names := as_names(self.replicates):
            kind = f"{METHODS[self.method]} " if self.method else ""
            span = " to ".join(map(repr, dict.fromkeys([names[0], names[-1]])))
            use = "" if refitted else " applied to each row's influence"
            parts.append(f"with the {kind}replicate weights {span}{use}")
        return ", ".join(parts)


# A design, or a config's table of its arguments; None for that of the fit; False for none at all.
DesignArgument = Design | Mapping[str, Any] | Literal[False] | None


def is_design(argument: str) -> bool:
    """Whether the argument of this name, in a job or a result's method, is a survey's design."""
    return argument in ("design", "donor_design", "recipient_design")


def as_names(columns: Columns) -> list[str]:
    return [] if columns is None else listed(columns)


def _not_negative(option: str, value: Any, below: float = float("inf")) -> float:
    return 0.0 if require_number(option, value) == 0 else require_number(option, value, 0, below)


def _is_name(value: object) -> bool:
    return isinstance(value, str)


def _columns(option: str, value: Any) -> Any:
    """None, one name, or a tuple of several."""
    if value is None or _is_name(value):
        return value
    names = listed(value)
    if not names or isinstance(value, pd.Series | pd.DataFrame) or not all(map(_is_name, names)):
        raise DataError(
            f"{option}: a column's name is needed, or a list of names, not "
            f"{type(value).__name__ if names else value}."
        )
    return names[0] if len(names) == 1 else tuple(names)


def _chosen(given: DesignColumn, usual: Any) -> Any:
    if given is False or (isinstance(given, str) and not given):
        return None
    return usual if given is None else given


NO_DESIGN = Design()
