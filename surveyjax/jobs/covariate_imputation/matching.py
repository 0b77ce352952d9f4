"""The areas and clusters of two surveys, numbered alike; and names that only look alike."""

import re
import unicodedata
from collections.abc import Hashable, Iterable

import numpy as np

from estimators.covariate_imputation.prediction import varies_within
from surveyjax.data.design import as_names
from surveyjax.data.groups import Groups, Key, as_written, label
from surveyjax.data.survey import Survey
from surveyjax.data.two_surveys import Pair
from surveyjax.errors import ComparabilityWarning, DataError, InferenceWarning, listing

LARGE_AREA = 200  # rows, which no sample of the same population would miss by chance


def respelt(donor: Iterable[Key], recipient: Iterable[Key]) -> list[str]:
    """Words for the recipient's values that the donor has only in another spelling.

    >>> respelt([("01",), ("10",), ("menos de 2 500",)], [(1,), ("10",), ("Menos de 2500",)])
    ["1 for '01'", "'Menos de 2500' for 'menos de 2 500'"]
    """

    def bare(value: Hashable) -> str:
        text = unicodedata.normalize("NFKD", str(as_written(value)).casefold())
        return re.sub(r"\.0+$|(?!^-)[\W_]", "", text.strip()).lstrip("0")

    donor, recipient = dict.fromkeys(donor), dict.fromkeys(recipient)
    unused = {tuple(map(bare, key)): key for key in donor if key not in recipient}
    pairs = ((key, unused.get(tuple(map(bare, key)))) for key in recipient if key not in donor)
    return [f"{_shown(key)} for {_shown(other)}" for key, other in pairs if other is not None]


def match_areas(surveys: Pair[Survey], names: list[str], census: bool) -> Pair[np.ndarray]:
    """An area that is written otherwise in the donor would lose its effect, so that is doubted."""
    if not names:
        return surveys.map(lambda survey: np.zeros(len(survey), int))
    groups = surveys.map(lambda survey: _groups(survey, names))
    if (known := len(groups.donor.keys)) < 2:
        raise surveys.donor.error(f"area={listing(names)} has one value only. Leave area out.")
    codes, alone, largest = _matched(groups), list[str](), list[int]()
    for own, other in (groups, Pair(groups.recipient, groups.donor)):
        rows, others = np.bincount(own.codes), set(other.keys)
        places = [k for k in np.argsort(-rows, kind="stable") if own.keys[k] not in others]
        alone.append(listing([_shown(own.keys[k]) for k in places], most=3) if places else "")
        largest.append(rows[places].max(initial=0))
    if alike := respelt(groups.donor.keys, groups.recipient.keys):
        doubt = f"Some of the recipient's areas are not written as the donor's ({listing(alike)})"
    elif codes.recipient.min() >= known:
        doubt = f"None of the recipient's areas ({alone[1]}) is in the donor ({alone[0]})"
    elif min(largest) >= (1 if census else LARGE_AREA):
        doubt = f"Only the donor has the areas {alone[0]}, and only the recipient {alone[1]}"
    else:
        return codes
    surveys.donor.log.warn(
        ComparabilityWarning,
        f"{doubt}, so those are new areas. If they are the same places, code them alike.",
    )
    return codes


def match_clusters(
    surveys: Pair[Survey], area: list[str], are_same: bool
) -> Pair[np.ndarray | None]:
    """As in the design, a cluster lies within its stratum."""
    names = surveys.map(lambda survey: as_names(survey.design_columns.cluster))
    if not are_same and area and area == names.donor:
        return Pair(None, None)  # their effects are the areas'
    if are_same and not (names.donor and len(names.donor) == len(names.recipient)):
        raise DataError("same_clusters=True needs a cluster in both designs, by as many columns.")
    strata = surveys.map(lambda survey: as_names(survey.design_columns.strata))
    donor, recipient = (
        _groups(survey, [*outer, *own]) if own else None
        for survey, outer, own in zip(surveys, strata, names, strict=True)
    )
    if not are_same or donor is None or recipient is None:
        return Pair(*(None if own is None else own.codes for own in (donor, recipient)))
    if len(strata.donor) != len(strata.recipient):
        width = len(names.donor)
        donor, recipient = (
            own._replace(keys=tuple(key[-width:] for key in own.keys)) for own in (donor, recipient)
        )
        if any(len(set(own.keys)) < len(own.keys) for own in (donor, recipient)):
            raise DataError(
                "same_clusters=True cannot match clusters whose ids repeat across strata. Give "
                "both designs the strata, or use ids that are unique."
            )
    codes = _matched(Pair(donor, recipient))
    if codes.recipient.min() >= len(donor.keys):
        raise DataError("same_clusters=True, but no cluster is in both surveys. Code them alike.")
    return Pair(*codes)


def warn_of_restarting_ids(
    survey: Survey, area: list[str], areas: np.ndarray, clusters: np.ndarray | None
) -> None:
    """Villages that are numbered from one in each district would share their effects."""
    if not area or clusters is None or varies_within(areas, clusters).mean() <= 0.25:
        return
    own = as_names(survey.design_columns.cluster)
    message = (
        f"{survey.label}: many clusters of {listing(own)} lie in several areas. If their ids start "
        f"again in each area, the errors are wrong: give cluster={[*area, *own]} in the design."
    )
    if message not in survey.log.warnings:
        survey.log.warn(InferenceWarning, message)


def _shown(key: Key) -> str:
    return repr(as_written(key[0])) if len(key) == 1 else label(key)


def _groups(survey: Survey, names: list[str]) -> Groups:
    return Groups.of_columns({name: survey.column(name)[survey.kept] for name in names})


def _matched(groups: Pair[Groups]) -> Pair[np.ndarray]:
    """Codes over both surveys, in which the groups that only the recipient has come last."""
    places = {key: place for place, key in enumerate(groups.donor.keys)}
    own = [places.setdefault(key, len(places)) for key in groups.recipient.keys]
    return Pair(groups.donor.codes, np.array(own)[groups.recipient.codes])
