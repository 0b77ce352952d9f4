"""The records that a saved result may hold.

A file names kinds and keys, and they never change. The classes and fields beside them are today's:

    a class moves or is renamed    edit its path
    a field is renamed             write `key="new_name"` in its place
    a field is added               name it here, and give it a default, which older files get
    a class is added               add a kind
    a field holds code             give the class `as_saved()`, which returns it without

After adding a field or a kind, run `python -m tests.pinned.schema`, which holds later code to it.

What the values mean is fixed too, such as the keys of an imputation's free parameters, the order in
which they are listed, and that of the columns in `factor_rows`. To change a meaning, or to drop a
key, raise the format's version and write an upgrader like `format1`.
"""

from typing import NamedTuple


class Record(NamedTuple):
    """A kind's class, and its fields by key. The `unsaved` fields are None after loading."""

    where: str
    fields: dict[str, str]
    unsaved: tuple[str, ...] = ()


def keys(fields: str = "", /, **renamed: str) -> dict[str, str]:
    """Fields by key. Unless it is given, a key is the field's name without a leading underscore.

    >>> keys("nobs _names", missing="codes")
    {'nobs': 'nobs', 'names': '_names', 'missing': 'codes'}
    """
    return {field.lstrip("_"): field for field in fields.split()} | renamed


def _extension(where: str, options: str) -> Record:
    return Record(f"surveyjax.jobs.imputation.extensions.{where}", keys(options))


RESULT = keys("nobs _names _estimates _covariance _report _df")
POSTERIOR = RESULT | keys("acceptance_rate _draws _diagnostics")
DISTANCE = RESULT | keys("objective on_boundary _moment_covariance", tables="_frames")
INCOME = DISTANCE | keys("households")
SCALES = RESULT | keys("_fitted _options")
POOLED = RESULT | keys("m _each _variances _rubin _complete_df _is_joint")
OUTCOME_BY_ROW = keys("layout mean sd centre scale")
IMPUTATION_FIT = keys("model mode bread donor recipient")
IMPUTATION_MODEL = keys("embedding noise_ratio outcome_error coefficient_sd")

SCHEMA: dict[str, Record] = {
    # Shared by the jobs
    "report": Record(
        "surveyjax.log:Report",
        keys("title facts dropped failure notes warnings controls footer"),
    ),
    "regression": Record("surveyjax.results.base:Regression", RESULT | keys("_method")),
    "inequality_table": Record(
        "surveyjax.results.inequality_table:InequalityTable",
        keys("_frame notes df alpha against unseen"),
    ),
    "comparison": Record(
        "surveyjax.results.comparison:Comparison",
        keys("_tables _terms _plotted _nobs _titles _notes _alpha converged _footers"),
    ),
    "clusters": Record("estimators.sandwich:Clusters", keys("codes count")),
    "survey_design": Record(
        "estimators.design:SurveyDesign",
        keys("weights clusters strata replicates mean_weight given_df"),
    ),
    "strata": Record("estimators.strata:Strata", keys("codes sizes factors centring")),
    "replicates": Record("estimators.replicates:Replicates", keys("ratios scales mse")),
    "design_columns": Record(
        "surveyjax.data.design:Design",
        keys(
            "weights strata cluster fpc lonely_psu replicates method fay scale rscales mse "
            "combined_weights multiplicities empty_as_zero df id implicate"
        ),
    ),
    "survey": Record(
        "surveyjax.data.survey:KeptSurvey",
        keys("table kept design nonpositive label", missing="codes"),
    ),
    "chain_options": Record(
        "surveyjax.options:ChainOptions",
        keys("chains warmup thin until seed"),
        unsaved=("progress",),
    ),
    "stopping_rule": Record("samplers.stopping:Until", keys("r_hat ess max_draws")),
    "inverse_gamma": Record("jaxmodels.priors:InverseGamma", keys("shape scale")),
    # Imputation from covariates alone
    "covariate_imputation": Record(
        "surveyjax.jobs.covariate_imputation.result:CovariateImputation",
        POSTERIOR | keys("outcome census _rounds"),
    ),
    "covariate_round": Record(
        "surveyjax.jobs.covariate_imputation.pairing:FittedPair",
        keys("training equations households donor recipient donor_design area seed is_shifted"),
    ),
    "covariate_training": Record(
        "surveyjax.jobs.covariate_imputation.fitting:Training",
        keys("covariates households forms values weights areas shared_clusters model interactions"),
    ),
    "covariate_households": Record(
        "surveyjax.jobs.covariate_imputation.fitting:CodedHouseholds", keys("codes area cluster")
    ),
    "covariate_equation": Record(
        "surveyjax.jobs.covariate_imputation.fitting:FittedEquation",
        keys("name draws spread_range"),
    ),
    "covariate_draws": Record(
        "surveyjax.jobs.covariate_imputation.equation:EquationDraws",
        keys(
            "intercept coefficients log_spread spread_coefficients shares centres widths area_sd "
            "cluster_sd area_effects cluster_effects"
        ),
    ),
    "covariate_outcome": Record(
        "surveyjax.jobs.covariate_imputation.outcomes:OutcomeForm",
        keys("name kind logarithm labels codes centres scales largest"),
    ),
    "covariate_columns": Record(
        "surveyjax.jobs.covariate_imputation.covariates:Covariates",
        keys("encodings names sources scales prior_group in_spread shifts"),
    ),
    "covariate_interactions": Record(
        "estimators.covariate_imputation.encoding:Interactions", keys("loadings bounds moments")
    ),
    "covariate_encoding": Record(
        "estimators.covariate_imputation.encoding:Encoding", keys("values knots rotation")
    ),
    # Imputation across two surveys
    "imputation": Record(
        "surveyjax.jobs.imputation.result:Imputation",
        POSTERIOR
        | keys(
            "outcome _logarithm _fitted _recipient _donor_imputed _first_stage _gap "
            "_exclusion overlap",
            inputs="_origin",
        ),
    ),
    "imputation_inputs": Record(
        "surveyjax.jobs.imputation.inputs:Origin",
        keys("donors regressors demand free groups", specification="spec", parameters="naming"),
    ),
    "imputation_specification": Record(
        "surveyjax.jobs.imputation.specification:Specification",
        keys("variables extensions model survey_gap proxy_noise_ratio outcome_error priors"),
    ),
    "imputation_variables": Record(
        "surveyjax.jobs.imputation.specification:Variables",
        keys(
            "outcome proxies controls regressors donor_weights recipient_weights "
            "donor_cluster recipient_cluster missing nonpositive donor_design recipient_design by"
        ),
    ),
    "varying_slopes": _extension("slopes:VaryingSlopes", "slopes_by"),
    "reporting_error": _extension("reporting_error:ReportingError", "reporting_error_by"),
    "noise_groups": _extension("noise_groups:NoiseGroups", "noise_by"),
    "spread_groups": _extension("spread_groups:SpreadGroups", "spread_by"),
    "outcome_instruments": _extension("instruments:OutcomeInstruments", "outcome_instruments"),
    "recipient_measure": _extension(
        "recipient_measure:RecipientMeasure", "recipient_outcome recipient_outcome_error"
    ),
    "recipient_panel": _extension("panel:RecipientPanel", "id time dynamics"),
    "censoring": _extension("censoring:Censoring", "top_coded bottom_coded"),
    "student_errors": _extension("proxy_errors:StudentErrors", "proxy_errors"),
    "independent_errors": _extension("proxy_errors:IndependentErrors", "proxy_correlation"),
    "demand_extension": _extension("demand:DemandCurve", "demand demand_start"),
    "several_measures": _extension("several_measures:SeveralMeasures", "count"),
    "flexible_shape": _extension("shape:FlexibleShape", "shape"),
    "several_donors": _extension("several_donors:SeveralDonors", "count"),
    "imputation_parameters": Record(
        "surveyjax.jobs.imputation.parameters:Naming",
        keys("model start scaling names proxies measures controls recipient"),
    ),
    "imputation_scaling": Record(
        "jaxmodels.imputation.parameters:Scaling",
        keys("units from_controls from_donor from_recipient from_slopes slope_recipes demand"),
    ),
    "imputation_by_pattern": Record(
        "surveyjax.jobs.imputation.standard_errors:FittedModel", IMPUTATION_FIT
    ),
    "imputation_by_row": Record(
        "surveyjax.jobs.imputation.standard_errors:FittedByRow",
        IMPUTATION_FIT | keys("seed effects"),
    ),
    "imputation_by_group": Record(
        "surveyjax.jobs.imputation.group_models:FittedByGroup",
        keys("models donor_design recipient_design"),
    ),
    "imputation_group": Record(
        "surveyjax.jobs.imputation.group_models:GroupModel",
        keys("label fitted donor_rows recipient_rows"),
    ),
    "outcome_by_pattern": Record(
        "surveyjax.jobs.imputation.latent:LatentOutcome",
        keys("rows design means sds centre scale seed"),
    ),
    "filtered_outcome": Record(
        "surveyjax.jobs.imputation.latent:FilteredOutcome", OUTCOME_BY_ROW | keys("model free seed")
    ),
    "integrated_outcome": Record(
        "surveyjax.jobs.imputation.latent:IntegratedOutcome",
        OUTCOME_BY_ROW | keys("model free seed near nodes demand"),
    ),
    "sampled_outcome": Record(
        "surveyjax.jobs.imputation.latent:SampledOutcome",
        OUTCOME_BY_ROW | keys("skewness_and_kurtosis", draws="stored"),
    ),
    "survey_layout": Record(
        "estimators.imputation.layout:SurveyLayout",
        keys("rows n_proxy design exact waves", non_gaussian="working"),
    ),
    "waves": Record("estimators.imputation.layout:Waves", keys("household number year")),
    "non_gaussian_rows": Record(
        "estimators.imputation.layout:Working",
        keys("trusted sides independent anchor controls plausible"),
    ),
    "demand": Record("surveyjax.jobs.imputation.demand:Demand", keys("name built_in")),
    "default_model": Record(
        "jaxmodels.imputation.models:DefaultModel",
        IMPUTATION_MODEL | keys("recipient_error demand through_proxies"),
    ),
    "smith_tonetti_model": Record(
        "jaxmodels.imputation.models:PaperModel",
        IMPUTATION_MODEL | keys("proxy_error latent_means latent_sds units"),
    ),
    "units": Record(
        "jaxmodels.imputation.parameters:Units",
        keys("to_basis proxy_centre proxy_scale outcome_centre outcome_scale"),
    ),
    "demand_units": Record(
        "jaxmodels.imputation.parameters:DemandUnits", keys("start roots level level_slopes")
    ),
    "demand_curve": Record(
        "jaxmodels.imputation.factor:Curve",
        keys("parameters outcome_centre outcome_scale proxy_scale"),
    ),
    "factor_rows": Record(
        "jaxmodels.imputation.factor:Rows", keys("values pattern observed weights traits")
    ),
    "traits": Record("jaxmodels.imputation.factor:Traits", keys("slopes noise spread")),
    "row_effects": Record(
        "jaxmodels.imputation.derivatives:RowEffects", keys("donor_loglik recipient_loglik mean sd")
    ),
    # Regression on an imputed outcome
    "two_sample": Record(
        "surveyjax.jobs.two_sample.result:TwoSampleRegression",
        RESULT
        | keys(
            "method outcome _coefficients _order _regressors _recipient _imputed _exclusion "
            "_demand",
            surveys="_arrays",
            first_stage="_strength",
            first_stage_by_group="_by_group",
        ),
        unsaved=("_method",),
    ),
    "two_sample_coefficients": Record(
        "surveyjax.jobs.two_sample.second_stage:Coefficients", keys("names regressors to_terms")
    ),
    "two_sample_surveys": Record(
        "estimators.two_sample.surveys:Surveys", keys("groups equation donor recipient panel")
    ),
    "two_sample_group": Record(
        "estimators.two_sample.surveys:Group", keys("outcome donor recipient instruments")
    ),
    "two_sample_rows": Record(
        "estimators.two_sample.surveys:GroupRows", keys("controls proxies shifters")
    ),
    "two_sample_equation": Record(
        "estimators.two_sample.surveys:RightHandSide", keys("controls regressors instruments")
    ),
    "two_sample_panel": Record(
        "estimators.two_sample.surveys:PanelTransform", keys("units previous")
    ),
    # Income risk and insurance
    "minimum_distance": Record("surveyjax.jobs.income.result:DistanceFit", DISTANCE),
    "income": Record("surveyjax.jobs.income.result:IncomeFit", INCOME),
    "income_posterior": Record("surveyjax.jobs.income.result:IncomePosterior", INCOME | POSTERIOR),
    "life_cycle_economy": Record(
        "surveyjax.jobs.income.economy:LifeCycleEconomy",
        RESULT
        | keys(
            "beta wealth_to_income mean_euler_error largest_euler_error _var_fixed _policies "
            "_by_age",
            model="_economy",
        ),
    ),
    "life_cycle_model": Record(
        "jaxmodels.income.life_cycle:Economy",
        keys(
            "beta risk_aversion interest rho sd_persistent sd_transitory growth survival "
            "working z_grid"
        ),
    ),
    # Equivalence scales
    "scales": Record("surveyjax.jobs.scales.result:EquivalenceScales", SCALES),
    "scales_posterior": Record("surveyjax.jobs.scales.result:BayesianScales", SCALES | POSTERIOR),
    "scales_options": Record(
        "surveyjax.jobs.scales.fitting:ScalesOptions",
        keys("model method restricted errors reference_income sampler chains"),
        unsaved=("device",),
    ),
    "scales_fit": Record(
        "surveyjax.jobs.scales.fitted:FittedCurves", keys("survey reference_income draws normal df")
    ),
    "scales_normal": Record(
        "estimators.scales.normal:NormalApproximation", keys("point root n_goods df")
    ),
    "engel_curves": Record(
        "estimators.scales.equivalence:Curves", keys("intercepts slopes purchase")
    ),
    "budget_survey": Record(
        "surveyjax.jobs.scales.data:BudgetSurvey",
        keys(
            "goods income_name type_name types reference spending income",
            survey="source",
            household_types="kinds",
        ),
    ),
    # Means, totals, ratios and regressions
    "survey_estimates": Record("surveyjax.results.descriptive.result:SurveyEstimates", RESULT),
    "description": Record(
        "surveyjax.results.descriptive.result:Description",
        RESULT | keys("_deff _layout _sizes _is_difference"),
    ),
    "survey_regression": Record(
        "surveyjax.results.descriptive.result:SurveyRegression",
        RESULT | keys("family rsquared _method"),
    ),
    # Probit models
    "choice": Record("surveyjax.jobs.choice.probit_result:ChoiceFit", POSTERIOR),
    "probit": Record(
        "surveyjax.jobs.choice.probit_result:ProbitFit",
        POSTERIOR | keys("loglik _mle _rows _outcome"),
    ),
    "probit_rows": Record(
        "surveyjax.jobs.choice.effects:FittedRows",
        keys("formula survey weights"),
    ),
    "multinomial_probit": Record(
        "surveyjax.jobs.choice.multinomial_result:MultinomialFit",
        POSTERIOR | keys("alternatives _columns _table _utilities"),
    ),
    "choice_columns": Record(
        "surveyjax.jobs.choice.multinomial_data:ChoiceColumns",
        keys(
            "choice attributes characteristics id alternative nonpositive design", missing="codes"
        ),
    ),
    "utilities": Record("estimators.choice.utilities:Utilities", keys("order personal")),
    # Multiple imputation
    "missing_summary": Record(
        "surveyjax.jobs.multiple_imputation.patterns:MissingSummary",
        RESULT | keys("_patterns _rows"),
    ),
    "multiple_imputation": Record(
        "surveyjax.jobs.multiple_imputation.result:MultipleImputation",
        RESULT | keys("m _completed _methods _traces", diagnostics="_checks"),
        unsaved=("_again",),
    ),
    "completed_tables": Record(
        "surveyjax.jobs.multiple_imputation.completed:Completed",
        keys(
            "m modelled design scales predictors transforms by intercepts",
            table="frame",
            imputed="fillings",
            missing="codes",
        ),
    ),
    "imputed_column": Record(
        "surveyjax.jobs.multiple_imputation.filling:Filling", keys(missing="holes", draws="drawn")
    ),
    "supplied_column": Record(
        "surveyjax.jobs.multiple_imputation.supplied:Supplied", keys("values", missing="holes")
    ),
    "tipping_point": Record(
        "surveyjax.jobs.multiple_imputation.tipping:TippingPoint",
        RESULT | keys("column term null shifts fits"),
    ),
    "pooled": Record("surveyjax.results.pooling:Pooled", POOLED),
    "rubin": Record("estimators.pooling:Rubin", keys("estimate within between m")),
    # Implicates
    "implicates": Record(
        "surveyjax.results.implicates:PooledImplicates", POOLED | keys("fits _rows")
    ),
    "imputed_implicates": Record(
        "surveyjax.results.implicates:PooledImputation", POOLED | keys("fits _rows")
    ),
    "implicate_rows": Record(
        "surveyjax.data.implicates:ImplicateRows",
        keys("labels size implicate id places stacked matches"),
    ),
}
