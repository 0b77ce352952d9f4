"""The refusals and warnings of the income jobs, before a fit and after it."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from estimators.design import SurveyDesign
from estimators.income.moment_table import MomentTable
from estimators.income.parameters import ProcessParameters
from estimators.income.problem import IncomeProblem
from estimators.minimum_distance import INVERTING, DistanceEstimate, SingularWeightsError
from estimators.sandwich import Wald
from surveyjax.data.design import Design
from surveyjax.data.sampling_units import FEW_DF, require_two_units
from surveyjax.errors import DataError, InferenceWarning, MisfitWarning, listing
from surveyjax.jobs.income.options import FitRequest
from surveyjax.log import Log

HOUSEHOLDS_PER_MOMENT = 10
FEW_HOUSEHOLDS = 20
MOST_UNDERSTATEMENT = 1.3  # of the sandwich errors by a posterior's SDs
MISFIT_LEVEL = 0.001


def require_plain_posterior(design: Design, errors: str, by: str | None) -> None:
    """A posterior takes weights as counts, and nothing else of a design."""
    if design.cluster or not design.is_plain or errors != "sandwich":
        raise DataError(
            "A posterior has no clustered, robust or bootstrap errors, and takes only the weights "
            'of a design. Use method="qml".'
        )
    if by is not None:
        raise DataError(
            'method="bayes" draws one posterior, so it takes no by=. Give it each group\'s rows in '
            'turn, or use method="qml".'
        )


def require_identified(problem: IncomeProblem, request: FitRequest) -> None:
    """The moments must pin every parameter down."""
    loose, parameters = problem.unidentified(), problem.parameters
    searches_rho = request.method == "quasidifferences" and len(request.grid) > 1
    if searches_rho and len(problem.table.first) < len(parameters.names):
        loose = ["rho", *loose]
    if not loose:
        return
    spec, waves = request.spec, list(parameters.yearly["var_transitory"])
    if len(waves) < (least := 3 + (not spec.random_walk) + spec.moving_average):
        raise DataError(
            f"Too few periods: this model needs income in at least {least} waves, and there are "
            f"{len(waves)} ({listing(waves)}). That leaves {listing(loose)} unidentified. Use a "
            'longer panel, or persistent="random-walk" with white noise, which needs 3.'
        )
    remedy = "Join years with ties=" + ", drop a break" * bool(spec.breaks)
    raise DataError(
        f"These moments do not identify {listing(loose, most=12)}: other values imply the same "
        f"moments. {remedy}, or simplify the model. (An MA(1) needs yearly waves.)"
    )


def check_part(design: SurveyDesign, whole: SurveyDesign, log: Log) -> None:
    """That a group's households lie in enough of the survey's clusters to give it errors."""
    require_two_units(design, "data")
    if (df := design.df or np.inf) < min(FEW_DF, whole.df or np.inf):
        log.warn(
            InferenceWarning,
            f"These households' clusters leave {df:g} degree(s) of freedom, so the errors are "
            "themselves uncertain, and intervals wide.",
        )


def check_table_for_likelihood(table: MomentTable, method: str, log: Log) -> None:
    """What a likelihood needs of a table of moments that stands in for the households."""
    if not table.is_covariance_matrix:
        raise DataError(
            "moments: a likelihood needs the moment of every pair of series, and they must form "
            "a positive definite matrix. Use a method of minimum distance instead."
        )
    if np.ptp(table.households) > 0 or len(table.entries) > 1:
        log.note("The table pools unlike households, so their own rows would give a sharper fit.")
    is_balanced = table.kinds == {"y"} and len(table.entries) <= 1 and np.ptp(table.households) == 0
    if method == "bayes" and not is_balanced:
        raise DataError(
            'moments: method="bayes" needs the levels of a balanced panel of one cohort, with '
            'its size in the column households. Use the data, or method="qml".'
        )


@contextmanager
def checked_weights(
    weighting: str, moments: int, units: float, design: SurveyDesign | None, log: Log
) -> Iterator[None]:
    """Refuse weights that cannot be formed, and warn of those that are poorly estimated."""
    unit = "households" if design is None or design.clusters is None else "clusters"
    if design is not None and not design.is_plain:
        unit = "independent units in the design"
    others = '"equal"' if weighting == "diagonal" else '"diagonal" or "equal"'
    if weighting in INVERTING and moments >= units:
        raise DataError(
            f'weighting="{weighting}" inverts the covariance of {moments:,} moments, which is '
            f"singular with only {units:,.0f} {unit}. Use weighting={others}."
        )
    try:
        yield
    except SingularWeightsError:
        raise DataError(
            f'weighting="{weighting}" cannot be formed: the covariance of the {moments:,} moments '
            "is singular, because some are constant, repeat others or rest on very few "
            f"households. Use weighting={others}."
        ) from None
    if weighting in INVERTING and units < HOUSEHOLDS_PER_MOMENT * moments:
        log.warn(
            InferenceWarning,
            f"With {moments:,} moments and {units:,.0f} {unit}, {weighting} weights are noisy: "
            "variances tend to be biased down and errors too small (Altonji and Segal 1996).",
        )


def check_thin_moments(table: MomentTable, weighting: str, log: Log) -> None:
    if weighting != "equal" and (thin := int((table.households < FEW_HOUSEHOLDS).sum())):
        log.warn(
            InferenceWarning,
            f"{thin:,} moments rest on fewer than {FEW_HOUSEHOLDS} households, so chance can give "
            'them most of the weight. Use weighting="equal", or method="qml".',
        )


def check_estimate(
    estimate: DistanceEstimate,
    names: tuple[str, ...],
    lower: np.ndarray,
    upper: np.ndarray,
    log: Log,
) -> tuple[str, ...]:
    """The parameters on a boundary. The log is told of them, and of a search that fell short."""
    replicates = estimate.replicates
    if replicates is not None and (failed := int((~replicates.converged).sum())):
        log.warn(
            InferenceWarning,
            f"The search did not converge in {failed:,} of {len(replicates.values):,} bootstrap "
            "samples. The errors use the points where it stopped, and may be too small.",
        )
    if not estimate.converged:
        log.fail("the search stopped short of a minimum")
    edge = np.flatnonzero((estimate.point <= lower) | (estimate.point >= upper))
    if edge.size:
        values = listing([f"{names[k]} = {estimate.point[k]:g}" for k in edge], most=12)
        log.warn(
            InferenceWarning,
            f"On a boundary: {values}. The interval and p-value of such an estimate are not valid.",
        )
    if loose := [names[k] for k in np.flatnonzero(np.isnan(np.diag(estimate.covariance)))]:
        log.warn(
            InferenceWarning,
            f"At the estimate the data do not identify {listing(loose, most=12)}: other values "
            "fit as well, so no standard error is given.",
        )
    return tuple(names[k] for k in edge)


def check_lagged_income(test: Wald | None, df: float | None, log: Log) -> None:
    """Every method takes consumption to respond to a shock at once, and never again."""
    if test is not None and test.figures(df)["p"] < MISFIT_LEVEL:
        log.warn(
            MisfitWarning,
            "Consumption growth is related to the income of the wave before, by "
            f"{np.sqrt(test.statistic):.1f} standard errors, which the model rules out. So phi and "
            "psi may be off by more than their errors show. Borrowing constraints can do that, as "
            "can habits or a missing control such as age. Check the controls, and fit the young "
            "or those with little wealth apart, with by= or subpopulation=.",
        )


def check_quasidifferences(weighting: str, variances: pd.DataFrame, log: Log) -> None:
    """The advice in section 6 of Chiparawasha and Hryshko, given the variances in each wave."""
    means = variances.groupby("variance")["estimate"].mean()
    lasting, passing = means["var_persistent"], means["var_transitory"]
    rule = (
        "Chiparawasha and Hryshko advise trusting quasidifferences only with equal weights and a "
        "persistent variance above the transitory one"
    )
    case = f"Here the weights are {weighting} and the variances {lasting:.3g} and {passing:.3g}"
    if weighting == "equal" and lasting > passing:
        log.note(f"{rule}. {case}, so their condition holds.")
    else:
        log.warn(
            InferenceWarning,
            f"{rule}. {case}, so rho may be far off, by more than its standard error shows. "
            'Compare with method="qml".',
        )


def check_posterior_spread(
    posterior: np.ndarray, likelihood: DistanceEstimate, parameters: ProcessParameters, log: Log
) -> None:
    """The posterior takes shocks to be normal, which real incomes seldom are."""
    ratios = np.sqrt(np.diag(likelihood.covariance) / np.diag(posterior))
    # Where the bound at zero narrows the posterior, the two are not comparable.
    clear = likelihood.point - parameters.lower > 3 * np.sqrt(np.diag(likelihood.covariance))
    if (narrow := np.flatnonzero(clear & (ratios > MOST_UNDERSTATEMENT))).size:
        log.warn(
            InferenceWarning,
            f"The sandwich errors of {listing([parameters.names[k] for k in narrow])} are up to "
            f"{ratios[narrow].max():.1f} times the posterior SDs, which assume normal shocks and "
            'treat weights as counts. Prefer the intervals of method="qml".',
        )
