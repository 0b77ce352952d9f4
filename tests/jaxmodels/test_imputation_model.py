import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats

import samplers
from estimators.design import SurveyDesign
from estimators.imputation.layout import SurveyLayout
from estimators.imputation.rows import cross_products
from jaxmodels.imputation import factor, households, posterior
from jaxmodels.imputation.models import DefaultModel, PaperModel
from jaxmodels.imputation.parameters import Units
from jaxmodels.priors import InverseGamma
from samplers.curvature import Surface
from samplers.hardware import QUICK_COMPILE


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def quick(function):
    return jax.jit(function, compiler_options=QUICK_COMPILE)


def rows_of(design, measures, observed, pattern, weights):
    return factor.Rows(
        np.hstack([design, measures * observed[pattern]]), pattern, observed, weights
    )


def layout_of(rows, n_proxy):
    return SurveyLayout(rows, n_proxy, SurveyDesign(rows.weights))


def test_every_form_of_the_likelihood_matches_scipys_normal():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(3, 3))
    model = factor.Factor(
        rng.normal(size=(2, 3)), rng.normal(size=3), root @ root.T, np.ones(2), 0.7
    )
    observed = np.array([[1.0, 1, 1], [1, 0, 1], [0, 1, 0]])
    design, measures, latent = rng.normal(size=(9, 2)), rng.normal(size=(9, 3)), rng.normal(size=9)
    rows = rows_of(design, measures, observed, np.arange(9) % 3, rng.uniform(0.5, 2, 9))

    marginal, means, sds = np.empty((3, 9))
    for row, seen in enumerate(observed[rows.pattern] == 1):
        prior_mean, loadings = design[row].sum(), model.loadings[seen]
        surprise = (measures[row] - design[row] @ model.direct)[seen] - loadings * prior_mean
        covariance = model.noise[np.ix_(seen, seen)] + 0.49 * np.outer(loadings, loadings)
        marginal[row] = stats.multivariate_normal(cov=covariance).logpdf(surprise)
        marginal[row] += seen.sum() * np.log(2 * np.pi) / 2
        gain = 0.49 * np.linalg.solve(covariance, loadings)
        means[row], sds[row] = prior_mean + gain @ surprise, np.sqrt(0.49 - 0.49 * gain @ loadings)
    conditional = np.sum(stats.norm.logpdf(latent, means, sds) + np.log(2 * np.pi) / 2)

    total = rows.weights @ marginal
    survey = layout_of(rows, 3).row_by_row()
    filtered = quick(households.filter_households)(model, survey.households)
    np.testing.assert_allclose(filtered.loglik, marginal)
    np.testing.assert_allclose(quick(factor.collapsed_loglik)(model, cross_products(rows)), total)
    moments = quick(households.latent_moments)(filtered, survey.households)
    np.testing.assert_allclose(np.vstack(moments), [means, sds])
    joint = quick(posterior.household_terms)(model, survey, latent)
    np.testing.assert_allclose(joint.sum(), total + conditional)


def test_autodiff_agrees_with_the_papers_appendix():
    rng = np.random.default_rng(1)
    n_x, n_p = 7, 5
    controls = np.column_stack([np.ones(12), rng.normal(size=(12, 2))])
    food, measured, true = rng.normal(8, 0.5, 12), rng.normal(9, 0.4, n_x), rng.normal(9, 0.4, 12)
    beta, gamma, sigma_f, sigma_c = rng.normal(size=3), 0.8, 0.3, 0.1
    prior_mean = np.repeat([9.1, 9.8], [n_x, n_p])
    prior_variance = np.repeat([0.16, 0.2], [n_x, n_p])

    to_basis = np.array([[1.0, 0.2, -0.1], [0, 0.9, 0.3], [0, 0, 1.1]])
    units = Units(to_basis, np.array([8.2]), np.array([0.5]), 9.1, 0.4)
    design = controls @ np.linalg.inv(to_basis)
    proxies = (food[:, None] - 8.2) / 0.5
    donor = np.column_stack([design[:n_x], proxies[:n_x], (measured - 9.1) / 0.4])
    recipient = np.column_stack([design[n_x:], proxies[n_x:]])
    model = PaperModel(
        np.eye(3), 1.0, InverseGamma(6.0, 0.5 / 0.4), 1.0, InverseGamma(11.0, 3.0),
        np.array([0, 0.7 / 0.4]), np.sqrt([1, 1.25]), units,
    )  # fmt: skip
    problem = posterior.ImputationData(
        model,
        layout_of(
            factor.Rows(donor, np.zeros(n_x, int), np.ones((1, 2)), np.ones(n_x)), 1
        ).row_by_row(),
        layout_of(
            factor.Rows(recipient, np.zeros(n_p, int), np.ones((1, 1)), np.ones(n_p)), 1
        ).row_by_row(),
    )

    def in_the_papers_units(s):
        free = {
            "intercepts": s[:3, None],
            "slopes": s[3:4],
            "log_error_sd": jnp.log(s[4:5]),
            "log_outcome_error": jnp.log(s[5] / 0.4),
        }
        outcomes = (s[6:] - 9.1) / 0.4
        latent = {"donor": outcomes[:n_x], "recipient": outcomes[n_x:]}
        value = posterior.joint_logposterior({"globals": free, "latent": latent}, problem)
        return value - jnp.log(s[4] * s[5])  # from the density of the logs to that of the SDs

    e = (food - controls @ beta - gamma * true) / sigma_f
    v, in_donor = np.pad((measured - true[:n_x]) / sigma_c, (0, n_p)), np.arange(12) < n_x
    gradient = np.r_[
        controls.T @ e / sigma_f - beta,
        true @ e / sigma_f - gamma,
        (e @ e - 12 - 12) / sigma_f + 3 / sigma_f**2,
        (v @ v - n_x - 7) / sigma_c + 0.5 / sigma_c**2,
        e * gamma / sigma_f + v / sigma_c - (true - prior_mean) / prior_variance,
    ]
    diagonal = np.r_[
        -(controls**2).sum(axis=0) / sigma_f**2 - 1,
        -true @ true / sigma_f**2 - 1,
        (12 + 12 - 3 * e @ e) / sigma_f**2 - 2 * 3 / sigma_f**3,
        (n_x + 7 - 3 * v @ v) / sigma_c**2 - 2 * 0.5 / sigma_c**3,
        -(gamma**2) / sigma_f**2 - in_donor / sigma_c**2 - 1 / prior_variance,
    ]
    point = np.r_[beta, gamma, sigma_f, sigma_c, true]
    surface = Surface(lambda s, _: in_the_papers_units(s), None, len(point))
    np.testing.assert_allclose(surface.value_and_gradient(point)[1], gradient, rtol=1e-9)
    np.testing.assert_allclose(-surface.precision_diagonal(point, 6), diagonal, rtol=1e-9)


def simulate_from_the_prior(rng, rows=80):
    """Parameters, a problem and a recipient's latent value, written without the model's code."""
    sds = rng.gamma(2, size=3)
    free = {
        "intercepts": rng.normal(size=(2, 1)),
        "slopes": rng.normal(size=1),
        "donor": rng.normal(size=2),
        "recipient": rng.normal(size=3),
        "log_error_sd": np.log(sds[:1]),
        "log_latent_sd": np.log(sds[1:]),
    }
    free["recipient"] /= abs(free["slopes"])
    surveys = []
    for name, sd, noise in (("donor", sds[1], sds[0]), ("recipient", sds[2], 1.2 * sds[0])):
        design = np.column_stack([np.ones(rows), rng.normal(size=(rows, len(free[name]) - 1))])
        latent = design @ free[name] + sd * rng.normal(size=rows)
        proxy = design[:, :2] @ free["intercepts"][:, 0] + free["slopes"] * latent
        columns = [design, proxy + noise * rng.normal(size=rows)]
        columns += [latent + 0.2 * rng.normal(size=rows)] * (name == "donor")
        observed = np.ones((1, len(columns) - 1))
        surveys.append(
            factor.Rows(np.column_stack(columns), np.zeros(rows, int), observed, np.ones(rows))
        )
    return free, surveys, latent[0]


@pytest.mark.slow
def test_simulation_based_calibration():
    rng = np.random.default_rng(2)
    model, ranks = DefaultModel(np.eye(3, 2), 1.2, 0.2, coefficient_sd=1.0, through_proxies=1.0), []
    while len(ranks) < 300:
        free, (donor, recipient), latent = simulate_from_the_prior(rng)
        # Selecting on the data alone keeps the ranks uniform; weak proxies are warned of anyway.
        if np.linalg.inv(np.corrcoef(donor.values[:, 1:].T))[1, 2] ** 2 < 0.5:
            continue
        run = samplers.sample(
            posterior.collapsed_logposterior,
            {"globals": free},
            data=posterior.ImputationData(
                model,
                cross_products(donor),
                cross_products(recipient),
                (donor.patterns, recipient.patterns),
            ),
            keep=posterior.keep_draw,
            preconditioner="dense",
            chains=1,
            warmup=200,
            draws=19,
            thin=60,
            seed=len(ranks),
        )
        mean, variance = run.draws.recipient
        imputed = rng.normal(mean[0, :, 0] @ recipient.values[0], np.sqrt(variance[0, :, 0]))
        draws = np.column_stack([run.draws.free[0], imputed])
        ranks.append((draws < np.append(ravel_pytree(free)[0], latent)).sum(axis=0))
    counts = np.stack([np.bincount(column // 4, minlength=5) for column in np.transpose(ranks)])
    assert stats.chisquare(counts, axis=1).pvalue.min() > 0.01 / len(counts)
