"""One donor and one recipient: the model fitted to the first, for the second."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from estimators.covariate_imputation.conditional import Average
from estimators.covariate_imputation.mixtures import Link
from estimators.design import SurveyDesign
from estimators.inequality import Statistic
from estimators.inequality_draws import OutcomeScale
from surveyjax.data.formulas import Terms
from surveyjax.data.persons import count_people
from surveyjax.data.survey import KeptSurvey, Survey
from surveyjax.data.two_surveys import Pair
from surveyjax.errors import ComparabilityWarning, DataError, InferenceWarning, listing, suggest
from surveyjax.jobs.covariate_imputation.covariates import encode_covariates
from surveyjax.jobs.covariate_imputation.fitting import (
    DRAWS,
    CodedHouseholds,
    CovariateModel,
    FittedEquation,
    Training,
)
from surveyjax.jobs.covariate_imputation.matching import (
    match_areas,
    match_clusters,
    warn_of_restarting_ids,
)
from surveyjax.jobs.covariate_imputation.outcomes import ANTILOGS, OutcomeType, read_outcome
from surveyjax.jobs.covariate_imputation.predictor import NO_LINE, Predictor
from surveyjax.jobs.covariate_imputation.sampling import SampledEquation
from surveyjax.options import ChainOptions

SUSPECT_RATIO = 1.5  # of a known mean to the model's


class CovariateSpecification(NamedTuple):
    """What the job was asked to fit."""

    outcomes: list[Terms]
    kinds: Mapping[str, OutcomeType]
    covariates: Terms
    area: list[str]
    model: CovariateModel
    same_clusters: bool
    nonpositive: str
    census: bool = False  # of the recipient

    def screen(self, survey: Survey, is_donor: bool) -> None:
        """Rows lack only their design, area or outcome to be dropped, never a covariate."""
        survey.drop_by_design()
        survey.drop_empty(self.area)
        for terms in self.outcomes if is_donor else ():
            terms.screen(survey, self.nonpositive)
        for terms in self.covariates.each():
            terms.screen(survey, self.nonpositive, allow_empty=True)


class Estimand(NamedTuple):
    """What an analysis is of: an outcome by its place, or being in its category of some `code`."""

    outcome: int
    code: float | None = None
    scale: OutcomeScale = OutcomeScale()

    def of(self, values: np.ndarray) -> np.ndarray:
        return values if self.code is None else 1.0 * (values == self.code)


@dataclass(frozen=True, eq=False)
class FittedPair:
    """Each outcome's `equations`, what they were fitted to, and the recipient's `households`."""

    training: Training
    equations: tuple[tuple[FittedEquation, ...], ...]
    households: CodedHouseholds
    donor: KeptSurvey
    recipient: KeptSurvey
    donor_design: SurveyDesign
    area: tuple[str, ...]
    seed: int
    is_shifted: bool = False  # to a known mean

    @classmethod
    def of(
        cls, surveys: Pair[Survey], spec: CovariateSpecification, chains: ChainOptions
    ) -> tuple["FittedPair", dict[str, SampledEquation]]:
        """From screened surveys. The runs are by their equations' names."""
        donor, is_flexible = surveys.donor, spec.model == "flexible"
        forms, values = zip(
            *(
                read_outcome(
                    Terms(own.text, "outcome"), donor, spec.kinds.get(own.labels[0]), is_flexible
                )
                for own in spec.outcomes
            ),
            strict=True,
        )
        design = donor.design()
        weights = Pair(design.weights, surveys.recipient.weights())
        covariates, codes = encode_covariates(spec.covariates, surveys, weights, is_flexible)
        if not is_flexible and len(donor) <= len(covariates.names) + 1:
            raise donor.error(
                f"{len(donor):,} rows are too few for {len(covariates.names):,} columns without "
                'shrinkage. Use fewer covariates, or model="flexible".'
            )
        areas = match_areas(surveys, spec.area, spec.census)
        clusters = match_clusters(surveys, spec.area, spec.same_clusters)
        for survey, own_areas, own_clusters in zip(surveys, areas, clusters, strict=True):
            warn_of_restarting_ids(survey, spec.area, own_areas, own_clusters)
        households = Pair(*map(CodedHouseholds, codes, areas, clusters))
        training = Training(
            covariates,
            households.donor,
            forms,
            np.array(values),
            design.weights,
            int(max(areas.donor.max(), areas.recipient.max())) + 1 if spec.area else 0,
            int(np.max(clusters.donor)) + 1 if spec.same_clusters else 0,  # type: ignore[arg-type]
            spec.model,
        ).with_interactions()
        _describe_design(donor, bool(spec.area))
        equations, runs = training.fit(chains, donor.log, design)
        kept = surveys.map(lambda survey: survey.keep(spec.nonpositive))
        fields = training, equations, households.recipient, kept.donor, kept.recipient
        return cls(*fields, design, tuple(spec.area), chains.seed), runs

    @cached_property
    def predictor(self) -> Predictor:
        return Predictor(self.training, self.equations, self.households, self.seed)

    @cached_property
    def in_donor(self) -> "FittedPair":
        """The fit with the donor's own households as its recipient."""
        return replace(self, households=self.training.households, recipient=self.donor)

    def targets(self, needs_number: bool = True) -> dict[str, Estimand]:
        """By name. For an analysis that `needs_number`, each category is one, as `tenure[own]`."""
        known, forms = dict[str, Estimand](), self.training.forms
        for place, form in enumerate(forms):
            if form.kind != "categorical" or not needs_number:
                known[form.name] = Estimand(place)
            else:
                each = enumerate(form.categories)
                known |= {f"{form.name}[{own}]": Estimand(place, float(code)) for code, own in each}
        return known

    def target(self, name: str | None, needs_number: bool = True) -> Estimand:
        """The one of `targets` that is so named, or else the only one."""
        known = self.targets(needs_number)
        if name is None and len(known) > 1:
            raise DataError(f"Say which is meant, with outcome= one of {listing(known, most=12)}.")
        spelt = {own.replace(" ", ""): own for own in known}
        if name is not None and str(name).replace(" ", "") not in spelt:
            raise DataError(f"There is no outcome {name!r} to use here. {suggest(name, known)}")
        return known[next(iter(known)) if name is None else spelt[name.replace(" ", "")]]

    def average(self, target: Estimand, power: int | None = None) -> Average:
        """The target's mean, or its shortfall to some power."""
        scale, form = target.scale, self.training.forms[target.outcome]
        in_levels = scale.in_levels or power is not None
        return Average(form.classes(scale.logarithm if in_levels else None, target.code), power)

    def is_share(self, target: Estimand, statistic: Statistic) -> bool:
        """Whether it lies between 0 and 1. Debts can take a poverty gap far above."""
        if statistic.kind != "poverty":
            return self.training.forms[target.outcome].is_discrete
        levels = target.scale.levels(self.training.values[target.outcome])
        return bool(statistic.arguments[0] == 0 or target.scale.logarithm or levels.min() >= 0)

    def mean_in_donor(self, donor: Survey, persons: str | None) -> float:
        """That of the only outcome, in levels."""
        link = ANTILOGS[self.training.forms[0].logarithm]
        return float(np.average(link(self.training.values[0]), weights=_counting(donor, persons)))

    def shifted(self, mean: float, recipient: Survey, persons: str | None) -> "FittedPair":
        """With the intercept at which the only outcome has this mean in levels, in every draw."""
        form, *others = self.training.forms
        if others or form.kind != "continuous":
            raise DataError(
                f"known_mean needs one continuous outcome, such as a logarithm, not "
                f"{listing([each.describe() for each in self.training.forms])}."
            )
        link, weights = ANTILOGS[form.logarithm], _counting(recipient, persons)
        if link.rate and mean + link.offset <= 0:
            raise DataError(f"known_mean is in levels, so it must be positive, not {mean:g}.")
        in_levels = Estimand(0, None, OutcomeScale(form.logarithm, in_levels=True))
        average, weights = self.average(in_levels), weights / weights.sum()
        first = weights @ self.predictor.expected(0, average)
        by_draw = self.predictor.by_draw(
            [(average, NO_LINE)], 0 * self.households.area, weights, DRAWS
        )
        rough = self._moved(link, first + by_draw.ravel() - by_draw.mean(), mean)
        words = f"{recipient.label}: the model's mean of {first:,.6g} was shifted to {mean:,.6g}"
        if self.is_far(in_levels, first, mean):
            recipient.log.warn(
                ComparabilityWarning,
                f"{words}. Check that known_mean is in levels, in the donor's money and period. If "
                "the outcome's column holds logs, give the outcome as log(...) of its levels.",
            )
        else:
            recipient.log.note(f"{words}, which is taken to have no error.")
        return rough._moved(
            link, weights @ rough.predictor.expected(0, rough.average(in_levels)), mean
        )

    def is_far(self, target: Estimand, mean: float, given: float) -> bool:
        """Whether a mean from another source is so far from the model's as to be in other units."""
        if target.scale.logarithm and target.scale.in_levels:
            return not mean / SUSPECT_RATIO <= given <= mean * SUSPECT_RATIO
        return bool(abs(given - mean) > self.training.values[target.outcome].std())

    def _moved(self, link: Link, found: np.ndarray, mean: float) -> "FittedPair":
        ((equation,),), shift = self.equations, mean - found
        if link.rate:
            shift = np.log((mean + link.offset) / (found + link.offset)) / link.rate
        draws = replace(equation.draws, intercept=equation.draws.intercept + shift)
        (form,), equations = self.training.forms, ((replace(equation, draws=draws),),)
        form = replace(form, largest=(form.largest[0] + float(np.mean(shift)),))
        training = replace(self.training, forms=(form,))
        return replace(self, training=training, equations=equations, is_shifted=True)


def _describe_design(donor: Survey, has_areas: bool) -> None:
    """What the model makes of the parts of a design that it has no terms for."""
    columns, log = donor.design_columns, donor.log
    if columns.replicates is not None:
        words = (
            f"{donor.label}: replicate weights name no clusters, so the model has no effects for "
            "them, and only the overall level's error is widened by their design effect."
        )
        if has_areas:
            remedy = "The areas' errors may be too small: give the clusters, if you have them."
            log.warn(InferenceWarning, f"{words} {remedy}")
        else:
            log.note(words)
    elif columns.strata is not None or columns.fpc is not None:
        log.note_once(
            "The model counts the donor's weights and clusters. Its strata and any fpc enter the "
            "direct estimates and the degrees of freedom, and narrow no other interval."
        )


def _counting(survey: Survey, persons: str | None) -> np.ndarray:
    if persons is None:
        return survey.weights()
    rows = len(survey)
    people = count_people(survey, persons, "known_mean_persons", 1)
    if len(survey) < rows:
        raise survey.error(f"known_mean_persons={persons!r} has empty cells. Fill them.")
    return survey.weights() * people[survey.kept]
