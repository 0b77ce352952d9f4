"""The recipient's regression as an orthonormal design, with the way back to its terms."""

from typing import NamedTuple

import numpy as np

from estimators.basis import find_basis
from estimators.two_sample.linear import by_column, times, varying_part
from estimators.two_sample.surveys import PanelTransform, RightHandSide
from surveyjax.data.collinearity import redundancies
from surveyjax.data.formulas import DesignMatrix
from surveyjax.data.survey import Survey
from surveyjax.jobs.two_sample.instruments import instrument_basis


class Coefficients(NamedTuple):
    """The coefficients of `names` are `to_terms` times the estimator's; `regressors` are last."""

    names: tuple[str, ...]
    regressors: tuple[str, ...]
    to_terms: np.ndarray


def build_equation(
    survey: Survey,
    controls: DesignMatrix,
    regressors: DesignMatrix,
    instruments: np.ndarray | None,
    weights: np.ndarray,
    panel: PanelTransform | None,
) -> tuple[RightHandSide, Coefficients]:
    """A redundant control is dropped with a notice; a redundant regressor is refused."""
    names, count = controls.names + regressors.names, len(controls.names)
    design = varying_part(by_column(controls.matrix, regressors.matrix), panel, weights)
    basis = find_basis([design], weights)
    usable = len(design) if panel is None else panel.changes()
    if usable <= len(basis.kept):
        raise survey.error(
            f"{usable:,} {'changes within households' if panel else 'rows'} are too few for "
            f"{len(names) - bool(panel):,} coefficients. Use fewer controls and regressors."
        )
    for column, reason in zip(basis.redundant, redundancies(basis, names), strict=True):
        cause = f"{reason} within households" if panel else reason
        if names[column] in names[:column]:
            survey.log.note(f"{names[column]} is in both controls and regressors; it is a control.")
        elif column >= count:
            raise survey.error(
                f"the regressor {cause}, so it has no coefficient of its own. Remove it, or the "
                "controls that it depends on."
            )
        elif column > 0:
            survey.log.note(f"recipient: {cause}, so it has no coefficient.")

    kept, first = tuple(names[column] for column in basis.kept), int((basis.kept < count).sum())
    if regressors.names and first == len(kept):
        raise survey.error("every regressor is a control too. Give each term one role.")
    orthonormal = times(design, basis.from_design)
    if instruments is not None:
        instruments = instrument_basis(
            orthonormal[:, :first],
            DesignMatrix(orthonormal[:, first:], kept[first:]),
            varying_part(instruments, panel, weights),
            weights,
            "recipient: regressor_instruments",
            "Add instruments; list a regressor that needs none among them, as its own.",
        )
    equation = RightHandSide(orthonormal[:, :first], orthonormal[:, first:], instruments)
    return equation, Coefficients(kept, kept[first:], basis.from_kept)
