"""What `describe` asks of its groups and its weights."""

import numpy as np

from estimators.design import SurveyDesign
from estimators.totals import units_by_group
from surveyjax.data.groups import Groups
from surveyjax.data.sampling_units import FEW_DF
from surveyjax.data.survey import Survey
from surveyjax.errors import InferenceWarning, listing
from surveyjax.log import Log
from surveyjax.results.inequality_population import SMALL_GROUP

BELOW_ONE = 0.01  # the share of a population's weights that calibration may have taken below one


def warn_of_small_groups(groups: Groups, design: SurveyDesign, log: Log) -> None:
    """Their intervals use the whole design's degrees of freedom; one cluster gives no error."""
    is_small, fewest = np.bincount(groups.codes) < SMALL_GROUP, f"{SMALL_GROUP} rows"
    if design.clusters is not None and design.units_in_use < len(groups.codes):
        is_small |= units_by_group(groups.codes, len(groups.keys), design) < FEW_DF
        fewest += f" or {FEW_DF} clusters"
    if is_small.any():
        labels = np.array(groups.labels)[is_small] if groups.columns else ["the subpopulation"]
        log.warn(
            InferenceWarning,
            f"These groups have fewer than {fewest}, so their intervals are too narrow: "
            f"{listing(labels)}.",
        )


def counts_a_population(survey: Survey) -> bool:
    """Whether the file's weights are inverse probabilities, not scaled to the sample or to 1."""
    if (name := survey.design_columns.weights) is None:
        return False
    weights = survey.numbers(name)
    below, above = np.count_nonzero((weights > 0) & (weights < 1)), np.count_nonzero(weights > 1)
    return bool(below < BELOW_ONE * above)
