"""The upgrade of a manifest from format 1 to format 2.

Format 1 named each record by its class's path, and each value by its field. This file is frozen,
and imports nothing of ours: its names are those in users' files, whatever the code calls them now.
"""

from typing import Any

KINDS = {
    "surveyjax.results.base:Report": "report",
    "surveyjax.results.base:Regression": "regression",
    "surveyjax.results.comparison:Comparison": "comparison",
    "estimators.sandwich:Clusters": "clusters",
    "surveyjax.data.recipient:Recipient": "survey",
    "surveyjax.imputation.recipient:Recipient": "survey",
    "surveyjax.execution:ChainOptions": "chain_options",
    "samplers.stopping:Until": "stopping_rule",
    "jaxmodels.priors:InverseGamma": "inverse_gamma",
    "surveyjax.imputation.result:Imputation": "imputation",
    "surveyjax.imputation.origin:Origin": "imputation_inputs",
    "surveyjax.imputation.specification:Specification": "imputation_specification",
    "surveyjax.imputation.specification:Variables": "imputation_variables",
    "surveyjax.imputation.specification:Extensions": "imputation_extensions",
    "surveyjax.imputation.parameters:Naming": "imputation_parameters",
    "surveyjax.imputation.stacking:FittedModel": "imputation_by_pattern",
    "surveyjax.imputation.stacking:FittedByRow": "imputation_by_row",
    "surveyjax.imputation.latent:LatentOutcome": "outcome_by_pattern",
    "surveyjax.imputation.latent:FilteredOutcome": "filtered_outcome",
    "surveyjax.imputation.latent:SampledOutcome": "sampled_outcome",
    "surveyjax.imputation.layout:Layout": "survey_layout",
    "surveyjax.imputation.layout:Waves": "waves",
    "surveyjax.imputation.layout:Working": "non_gaussian_rows",
    "surveyjax.imputation.demand:Demand": "demand",
    "jaxmodels.imputation.models:DefaultModel": "default_model",
    "jaxmodels.imputation.models:PaperModel": "smith_tonetti_model",
    "jaxmodels.imputation.models:Units": "units",
    "jaxmodels.imputation.models:DemandUnits": "demand_units",
    "jaxmodels.imputation.factor:Curve": "demand_curve",
    "jaxmodels.imputation.factor:Rows": "factor_rows",
    "jaxmodels.imputation.factor:Traits": "traits",
    "jaxmodels.imputation.derivatives:RowEffects": "row_effects",
    "surveyjax.two_samples.result:TwoSampleRegression": "two_sample",
    "surveyjax.two_samples.second_stage:Coefficients": "two_sample_coefficients",
    "estimators.two_sample.surveys:Surveys": "two_sample_surveys",
    "estimators.two_sample.surveys:Group": "two_sample_group",
    "estimators.two_sample.surveys:Rows": "two_sample_rows",
    "estimators.two_sample.surveys:Equation": "two_sample_equation",
    "estimators.two_sample.surveys:Panel": "two_sample_panel",
    "estimators.two_sample.surveys:Sampling": "survey_design",
    "surveyjax.income.result:DistanceFit": "minimum_distance",
    "surveyjax.income.result:IncomeFit": "income",
    "surveyjax.income.result:IncomePosterior": "income_posterior",
    "surveyjax.income.economy:LifeCycleEconomy": "life_cycle_economy",
    "jaxmodels.income.life_cycle:Economy": "life_cycle_model",
    "surveyjax.scales.result:EquivalenceScales": "scales",
    "surveyjax.scales.result:BayesianScales": "scales_posterior",
    "surveyjax.scales.fitting:Options": "scales_options",
    "surveyjax.scales.fitted:Fitted": "scales_fit",
    "surveyjax.scales.fitted:Normal": "scales_normal",
    "estimators.equivalence:Curves": "engel_curves",
    "surveyjax.scales.survey:BudgetSurvey": "budget_survey",
    "surveyjax.choice.probit_result:ChoiceFit": "choice",
    "surveyjax.choice.probit_result:ProbitFit": "probit",
    "surveyjax.choice.effects:FittedRows": "probit_rows",
    "surveyjax.choice.multinomial_result:MultinomialFit": "multinomial_probit",
    "surveyjax.choice.multinomial_data:ChoiceColumns": "choice_columns",
    "surveyjax.choice.multinomial_design:Utilities": "utilities",
    "surveyjax.holes.patterns:MissingSummary": "missing_summary",
    "surveyjax.holes.result:MultipleImputation": "multiple_imputation",
    "surveyjax.holes.completed:Completed": "completed_tables",
    "surveyjax.holes.filling:Filling": "imputed_column",
    "surveyjax.holes.pooling:Pooled": "pooled",
    "estimators.pooling:Rubin": "rubin",
}
# Any other key is its field's name without a leading underscore. None drops an option of one run.
KEYS: dict[str, dict[str, str | None]] = {
    "report": {"notices": "notes", "doubts": "warnings"},
    "survey": {"frame": "table", "fitted": "kept", "codes": "missing"},
    "chain_options": {"progress": None},
    "imputation": {"_origin": "inputs"},
    "imputation_inputs": {"spec": "specification", "naming": "parameters"},
    "sampled_outcome": {"stored": "draws"},
    "survey_layout": {"working": "non_gaussian"},
    "two_sample": {
        "_arrays": "surveys",
        "_strength": "first_stage",
        "_by_group": "first_stage_by_group",
    },
    "minimum_distance": {"_frames": "tables"},
    "income": {"_frames": "tables"},
    "income_posterior": {"_frames": "tables"},
    "life_cycle_economy": {"_economy": "model"},
    "scales_options": {"device": None},
    "budget_survey": {"frame": "table", "codes": "missing", "kinds": "household_types"},
    "probit_rows": {"codes": "missing"},
    "choice_columns": {"codes": "missing"},
    "multiple_imputation": {"_checks": "diagnostics"},
    "completed_tables": {"frame": "table", "fillings": "imputed", "codes": "missing"},
    "imputed_column": {"holes": "missing", "drawn": "draws"},
}
# The options of `impute` that make up each extension, and the values that leave one off.
EXTENSIONS = {
    "varying_slopes": ("slopes_by",),
    "reporting_error": ("reporting_error_by",),
    "noise_groups": ("noise_by",),
    "spread_groups": ("spread_by",),
    "outcome_instruments": ("outcome_instruments",),
    "recipient_measure": ("recipient_outcome", "recipient_outcome_error"),
    "recipient_panel": ("id", "time", "dynamics"),
    "censoring": ("top_coded", "bottom_coded"),
    "student_errors": ("proxy_errors",),
    "independent_errors": ("proxy_correlation",),
    "demand_extension": ("demand", "demand_start"),
}
EMPTY: tuple[Any, ...] = (None, "", [], {"tuple": []}, {"dict": []})
DEFAULTS = {"proxy_errors": "normal", "proxy_correlation": True}


def upgrade(packed: Any) -> Any:
    """The same manifest in format 2, over the same arrays. An unknown class stays unknown."""
    match packed:
        case {"record": str(path), "fields": dict(fields)}:
            kind = KINDS.get(path, path)
            keys = {field: field.lstrip("_") for field in fields} | KEYS.get(kind, {})
            values = {key: upgrade(fields[field]) for field in fields if (key := keys[field])}
            return _record(kind, _regrouped(kind, values))
        case {"frame": {"dict": parts}}:
            return {"frame": dict(upgrade(parts))}
        case {"table": content, "columns": columns}:  # as the earliest files have them
            return {"frame": {"content": {"array": content}, "columns": upgrade(columns)}}
        case {"series": items}:
            return {"series": upgrade(items)}
        case {"dict": items}:
            return {"dict": upgrade(items)}
        case {"tuple": items}:
            return {"tuple": upgrade(items)}
        case list():
            return [upgrade(item) for item in packed]
    return packed


def _record(kind: str, values: dict[str, Any]) -> dict[str, Any]:
    return {"kind": kind, "values": values}


def _regrouped(kind: str, values: dict[str, Any]) -> dict[str, Any]:
    """Each job kept its table and design in its own way, and format 2 has one record for each."""

    def taken(*keys: str) -> dict[str, Any]:
        return {key: values.pop(key) for key in keys}

    if kind in ("survey", "budget_survey", "completed_tables"):
        values["design"] = _record("design_columns", taken("weights", "cluster"))
    if kind in ("survey_layout", "outcome_by_pattern"):
        weights = {"weights": values["rows"]["values"]["weights"]}
        values["design"] = _record("survey_design", weights | taken("clusters"))
    if kind == "imputation_inputs":
        values["specification"]["values"]["extensions"] = {"tuple": _extensions(values)}
    if kind == "imputation_parameters":
        taken("donor", "slopes", "demand", "later_donors")
        taken("noise_groups", "donor_groups", "recipient_groups")
        maps = taken("from_controls", "from_donor", "from_recipient", "from_slopes")
        maps["demand"] = values["model"]["values"].get("demand")
        values["scaling"] = _record("imputation_scaling", maps | taken("units", "slope_recipes"))
    if kind == "imputation" and values.get("inputs"):
        values["inputs"]["values"]["parameters"]["values"]["names"] = values["names"]
    if kind == "regression":  # only its title said which side the imputed outcome was on
        is_of_imputed = values["report"]["values"]["title"].startswith("Regression of imputed")
        values["method"] = "bayesian" if is_of_imputed else None
    if kind == "survey":
        values["label"] = "recipient"
    if kind == "budget_survey":
        kept = taken("table", "kept", "missing", "design") | {"nonpositive": "error"}
        values["survey"] = _record("survey", kept | {"label": "data"})
    if kind == "probit_rows":
        kept = taken("table", "kept", "missing", "nonpositive")
        design = _record("design_columns", {"weights": None, "cluster": None})
        values["survey"] = _record("survey", kept | {"design": design, "label": "data"})
    return values


def _extensions(inputs: dict[str, Any]) -> list[dict[str, Any]]:
    """Format 1 kept every extension's options in one record, and format 2 those that are on."""
    options = inputs["specification"]["values"]["extensions"]["values"]
    options["demand"] = inputs["demand"]
    records = [
        _record(kind, {key: options[key] for key in keys})
        for kind, keys in EXTENSIONS.items()
        if any(options[key] not in (*EMPTY, DEFAULTS.get(key)) for key in keys)
    ]
    counts = {
        "several_measures": len(inputs["parameters"]["values"]["measures"]["tuple"]),
        "several_donors": len(inputs["donors"]["dict"]),
    }
    return records + [_record(kind, {"count": n}) for kind, n in counts.items() if n > 1]
