"""Proxies whose slopes on the outcome vary with some terms."""

from dataclasses import dataclass

import numpy as np

from estimators.basis import find_basis
from jaxmodels.imputation.models import INTERACTIONS
from surveyjax.data.collinearity import redundancies
from surveyjax.data.formulas import DesignMatrix, Formulas, Terms
from surveyjax.data.two_surveys import Pair
from surveyjax.jobs.imputation.assumptions import Assumptions
from surveyjax.jobs.imputation.extensions.base import (
    Extension,
    Use,
    require_columns,
    terms_beside_intercept,
)
from surveyjax.jobs.imputation.stages import Draft, OpenedSurveys, Pilot, Prepared


@dataclass(frozen=True)
class VaryingSlopes(Extension):
    slopes_by: Formulas = None

    keeps = Assumptions(common_slope=False)

    def uses(self) -> list[Use]:
        return [Use("slopes_by", self._terms().columns, "needed")]

    def screen(self, opened: OpenedSurveys) -> None:
        for survey in opened.surveys:
            self._terms().screen(survey, opened.nonpositive)

    def controls(self, opened: OpenedSurveys) -> Pair[DesignMatrix] | None:
        """A term that shifts a slope shifts the level too."""
        if not (terms := self._terms()).labels:
            return None
        return opened.surveys.map(lambda survey: terms.encode(survey, intercept=False))

    def extend(self, draft: Draft, prepared: Prepared, pilot: Pilot) -> None:
        if not (terms := self._terms()).labels:
            return
        surveys, designs = prepared.surveys, prepared.opened.surveys.map(terms.encode)
        (matrix, names), donor = designs.donor, surveys.donor
        require_columns(terms, len(names) - 1, donor.survey)
        basis = find_basis([matrix], donor.weights)
        for reason in redundancies(basis, names):
            raise donor.survey.error(f"in slopes_by, {reason}. Leave it out.")
        from_slopes = basis.from_kept
        if not prepared.assumptions.invertible:
            # A curve stands for the slope where the terms are zero, so they are only scaled.
            from_slopes = np.diag(np.r_[1, 1 / matrix[:, 1:].std(axis=0)])

        rows = pilot.data.donor
        in_basis = rows.design.T @ (matrix * rows.weights[:, None]) / len(matrix)
        recipes = draft.scaling.from_controls @ in_basis
        recipes[:, 0] = np.eye(len(recipes))[0]
        draft.scaling = draft.scaling._replace(from_slopes=from_slopes, slope_recipes=recipes)
        draft.add_traits("slopes", designs.map(lambda design: design.matrix @ from_slopes[:, 1:]))
        proxies, outcome = donor.proxies.names, surveys.outcome_name
        draft.add(
            INTERACTIONS,
            np.zeros((len(names) - 1, len(proxies))),
            [f"{proxy}:{outcome}:{term}" for term in names[1:] for proxy in proxies],
        )

    def _terms(self) -> Terms:
        return terms_beside_intercept(self.slopes_by, "slopes_by")
