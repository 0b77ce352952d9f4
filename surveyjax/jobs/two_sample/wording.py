"""What a summary says of each method."""

from surveyjax.data.design import Design
from surveyjax.data.two_surveys import Pair
from surveyjax.jobs.two_sample.checks import Evidence
from surveyjax.jobs.two_sample.options import TwoSampleOptions

TITLES = {
    "rrp": "rescaled regression prediction (RRP)",
    "bpp": "inverted demand (BPP)",
    "nlgmm": "two-sample nonlinear GMM",
    "ts2sls": "two-sample 2SLS",
    "rp": "regression prediction",
    "rp-residual": "regression prediction plus a drawn residual",
    "hotdeck": "hot deck",
}
ATTENUATED = ("rp", "rp-residual", "hotdeck")
_UNBIASED = (
    "Fit to be the dependent variable of a regression, and for means and covariances. Not fit for "
    "variances, quantiles or poverty rates, which its noise inflates, nor to be a regressor."
)
_DRAWN = (
    "Fit for the overall mean and spread in a population like the donor's. Not fit for slopes or "
    "covariances with variables outside the first stage, which are attenuated."
)
FIT_FOR = {
    "rrp": _UNBIASED,
    "bpp": _UNBIASED,
    "rp": "Fit for the overall mean in a population like the donor's. Not fit for slopes, "
    "covariances or inequality, all of which it understates.",
    "rp-residual": _DRAWN,
    "hotdeck": _DRAWN,
}
ERRORS = {
    "sandwich": "sandwich stacked over both surveys",
    "proposition-6": "Proposition 6 of Crossley et al., which takes the first-stage R² as known",
    "naive": "naive: the last regression's robust errors, which ignore the first stage",
    "bootstrap": "cluster bootstrap of both surveys, {:,} replications",
}


def describe_attenuation(method: str, r_squared: float) -> str:
    return (
        f'The slopes of method="{method}" are attenuated by about {1 - r_squared:.0%}: they tend '
        f"to the true ones times the partial R² of {r_squared:.3f}, and the controls' coefficients "
        'are biased too. It is for comparison; report method="rrp".'
    )


def describe_fit(
    options: TwoSampleOptions, evidence: Evidence, designs: Pair[Design]
) -> dict[str, str]:
    """The summary's facts about the first stage, the tests and the errors."""
    facts, strength = {}, dict(evidence.strength)
    if options.method == "nlgmm":
        facts["GMM"] = f"{options.estimator.update}, {options.estimator.form} moments"
    if options.method != "ts2sls":
        groups = len(evidence.by_group)
        facts["Proxies"] = " + ".join(options.proxies.labels)
        r_squared, f = f"partial R² {strength.pop('r_squared'):.3f}", strength.pop("f")
        facts["First stage"] = (
            f"by {', '.join(options.by)}, in {groups:,} groups: mean {r_squared}, least robust F"
            if options.by
            else f"{r_squared}, robust F"
        ) + f" {f:,.1f}"
    for name, f in strength.items():
        terms = getattr(options, option := name.removesuffix("_f"))
        facts[option.replace("_", " ").capitalize()] = f"{terms.text}; robust F {f:,.1f}"
    if tests := evidence.tests.describe():
        facts["Exclusion tests"] = tests
    elif options.method in ("rrp", "nlgmm") and len(options.proxies.labels) == 1:
        facts["Exclusion tests"] = "not available with one proxy"
    facts["Errors"] = _describe_errors(options, designs)
    if options.method in FIT_FOR:
        facts["Imputed series"] = FIT_FOR[options.method]
    return facts


def _describe_errors(options: TwoSampleOptions, designs: Pair[Design]) -> str:
    sides = [side for side, design in designs._asdict().items() if design.replicates is not None]
    if not (sides and options.refits):
        return ERRORS[options.errors].format(options.bootstrap_replications)
    rest = " in turn" if len(sides) == 2 else ", plus the other survey's sandwich"
    whose = "each survey" if len(sides) == 2 else f"the {sides[0]}"
    return (
        f"refits on {whose}'s replicate weights{rest}; the checks, fieller and moments apply "
        "those weights to each row's influence"
    )
