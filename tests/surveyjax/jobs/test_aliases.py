"""Where two jobs have two words for one option, each job takes both."""

import pandas as pd
import pytest

import surveyjax as sj
from tests.surveyjax.jobs.scales.budgets import fit_small, small_survey

WORKERS = sj.simulate_workers(rows=300, holes=True)


def same(first, second):
    pd.testing.assert_frame_equal(first.table(), second.table())


def test_the_words_for_errors_in_scales():
    data = small_survey()
    fits = {
        word: fit_small(data, method="ml", errors=word, weights=False, cluster=False)
        for word in ("robust", "sandwich", "classical")
    }
    same(fits["robust"], fits["sandwich"])
    same(fits["classical"], fit_small(data, method="ml"))
    assert not fits["robust"].bse.equals(fits["classical"].bse)


def test_the_words_of_multiple_imputation():
    data = WORKERS[["wage", "age", "educ"]]
    imputed = sj.multiple_impute(data, m=3, method="mvn", warmup=40, thin=20, weights=False)
    same(imputed, sj.multiple_impute(data, m=3, method="mvn", burn_in=40, spacing=20))
    for word, other in ("sandwich", "robust"), ("model", "classical"):
        same(*(imputed.regress("wage ~ educ", errors=each) for each in (word, other)))
    assert len(imputed.plot(kind="estimates").axes) == 1
    with pytest.raises(sj.DataError, match="burn_in and warmup are one option"):
        sj.multiple_impute(data, burn_in=10, warmup=20)
    with pytest.raises(sj.DataError, match="no pvalues"):
        _ = sj.missing_summary(data).pvalues


def test_a_probits_priors_in_one_mapping():
    fit = sj.probit("union ~ age", WORKERS, priors={"mean": 1, "sd": 0.5}, weights=False)
    same(fit, sj.probit("union ~ age", WORKERS, prior_mean=1, prior_sd=0.5))
    assert len(fit.plot("chains").axes) == len(fit.plot_chains().axes)
    with pytest.raises(sj.DataError, match="one option"):
        sj.probit("union ~ age", WORKERS, priors={"sd": 1}, prior_sd=2)
    with pytest.raises(sj.DataError, match="'df', 'scale', not 'shape'"):
        sj.multinomial_probit(WORKERS, choice="mode", priors={"shape": 1})
