"""A built-in model written as a recursion gives the built-in's answers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import volpm as vp
from tests.recursion.models import GARCH, GJRX

RATES = vp.log_returns(vp.datasets.ecb_rates()[["USD", "JPY"]])[:1500]


def close(ours, theirs):
    assert_allclose(np.asarray(ours, dtype=float), np.asarray(theirs, dtype=float), 1e-4, 1e-9)


@pytest.fixture(scope="module", params=["GARCH", "GJR-t with a mean and a covariate"])
def pair(request):
    if request.param == "GARCH":
        return vp.fit(GARCH(), RATES["JPY"]), vp.fit(vp.GARCH(), RATES["JPY"])
    built_in = vp.Model(vp.GJR(), mean=vp.Constant(), shocks=vp.StudentT())
    truth = {"mu": 0.05, "omega": 0.05, "alpha_pos": 0.03, "alpha_neg": 0.15, "beta": 0.8}
    x = {"v": np.random.default_rng(0).exponential(size=2000)}
    y = vp.simulate(built_in, truth | {"pi": 0.05, "nu": 7}, 2000, x, seed=1)["returns"]
    return vp.fit(GJRX(), y, x), vp.fit(built_in, y, x)


def test_estimates(pair):
    ours, theirs = pair
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-7)
    for name in ("params", "pvalues", "volatility", "pit"):
        close(getattr(ours, name), getattr(theirs, name))
    for kind in ("robust", "semistrong", "iid", "sandwich", "hessian", "opg", "hac"):
        close(ours.cov(kind), theirs.cov(kind))


@pytest.mark.parametrize("method", ["t", "wald", "lr", "score"])
def test_zero(pair, method):
    tests = [fit.test_zero(fit.params.filter(regex="^pi|^beta").index[-1], method) for fit in pair]
    close(*([test.statistic, test.pvalue] for test in tests))
    assert tests[0].law == tests[1].law


def test_the_other_tests(pair):
    close(*(f.test_linear(" = ".join(f.params.index[1:3])).statistic for f in pair))
    close(*(fit.portmanteau(6) for fit in pair))
    close(*(fit.portmanteau(3, bootstrap=19) for fit in pair))
    close(*(fit.diagnostics()[["statistic", "pvalue"]] for fit in pair))


def test_risk(pair):
    close(*(fit.forecast().value_at_risk(0.01) for fit in pair))
    close(*(fit.forecast().expected_shortfall(0.01) for fit in pair))


def test_as_a_margin():
    ours, theirs = (vp.fit(vp.CCC(diagonal=each), RATES) for each in (GARCH(), vp.GARCH()))
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-5)
    close(ours.params, theirs.params)
    close(ours.cov(), theirs.cov())
    close(*(fit.diagnostics()["statistic"] for fit in (ours, theirs)))
    weights = {"USD": 0.7, "JPY": 0.3}
    close(*(fit.forecast().portfolio(weights).value_at_risk() for fit in (ours, theirs)))
    ahead = ours.forecast(3)
    assert (abs(ahead.variance - theirs.forecast(3).variance) <= 4 * ahead.mc_error + 1e-5).all(
        axis=None
    )
    later = pd.DataFrame([[2.0, -1.0]], [RATES.index[-1] + pd.offsets.BDay()], RATES.columns)
    close(*(fit.update(later).forecast().variance for fit in (ours, theirs)))
    paths = [vp.simulate(fit.model, fit.params, 50, seed=1, burn=3000) for fit in (ours, theirs)]
    assert_allclose(*paths, rtol=1e-3)
