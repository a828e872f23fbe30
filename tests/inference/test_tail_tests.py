"""The dynamic quantile test, Du and Escanciano's, the joint loss, and tests of a backtest."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import volpm as vp
from tests.inference.coverage_study import GARCH, shocks

ev = vp.evaluation
PATH = vp.simulate(vp.GARCH(), GARCH, 3000, seed=1)
Y, LIMIT = PATH["returns"], stats.norm.isf(0.05) * PATH["volatility"]


def test_the_dynamic_quantile_test_is_a_regression():
    from statsmodels.api import OLS

    hits = (Y < -LIMIT) - 0.05
    design = pd.DataFrame({"one": 1, "limit": LIMIT, **{k: hits.shift(k) for k in (1, 2, 3)}})
    explained = (OLS(hits[3:], design[3:]).fit().fittedvalues ** 2).sum() / (0.05 * 0.95)
    test = ev.dynamic_quantile(Y, value_at_risk=LIMIT, level=0.05, lags=3)
    assert test.statistic == pytest.approx(explained)
    assert test.pvalue == pytest.approx(stats.chi2.sf(explained, 5), abs=0.05)
    assert ev.dynamic_quantile(Y, value_at_risk=LIMIT.mean() + 0 * Y, level=0.05).pvalue < 0.01


def test_du_and_escancianos_statistics():
    u = stats.norm.cdf(Y / PATH["volatility"])
    depth = np.where(u <= 0.1, (0.1 - u) / 0.1, 0) - 0.05
    ratio = np.sqrt(3000) * depth.mean() / np.sqrt(0.1 * (1 / 3 - 0.1 / 4))
    test = ev.du_escanciano(u, level=0.1)
    assert test.statistic == pytest.approx(ratio)
    assert test.pvalue == pytest.approx(2 * stats.norm.sf(abs(ratio)), abs=0.04)
    rho = [np.mean(depth[k:] * depth[:-k]) / np.mean(depth**2) for k in (1, 2)]
    assert ev.du_escanciano(u, level=0.1, lags=2).statistic == pytest.approx(
        3000 * np.sum(np.square(rho))
    )
    assert ev.du_escanciano(stats.norm.cdf(Y / Y.std()), level=0.1, lags=5).pvalue < 0.01
    with pytest.raises(vp.DataError, match="no probability"):
        ev.du_escanciano(Y, level=0.1)


def test_the_true_risks_have_the_least_joint_loss():
    y = stats.t.ppf((np.arange(100_000) + 0.5) / 100_000, 6)

    def loss(pair):
        risks = {
            "value_at_risk": 0 * y + pair[0],
            "expected_shortfall": 0 * y + pair[0] + abs(pair[1]),
        }
        return ev.fissler_ziegel(y, level=0.05, **risks).mean()

    limit, beyond = optimize.minimize(loss, [1.5, 0.5], method="Nelder-Mead").x
    truth = stats.t.isf(0.05, 6)
    shortfall = stats.t.expect(args=(6,), lb=truth, conditional=True)
    assert [limit, limit + abs(beyond)] == pytest.approx([truth, shortfall], rel=2e-3)
    assert loss([truth, shortfall - truth]) == pytest.approx(np.log(shortfall), abs=1e-3)


@pytest.mark.parametrize("method", [None, "bootstrap"])
def test_a_backtests_table_has_the_plain_statistics(method):
    test = vp.backtest(vp.GARCH(), Y, window=1000, refit_every=500, method=method)
    y, limit, options = test.returns, test.value_at_risk(0.05), {"level": 0.05}
    plain = [
        *(
            f(y, value_at_risk=limit, **options)
            for f in (ev.kupiec, ev.christoffersen, ev.dynamic_quantile)
        ),
        ev.du_escanciano(test.pit, **options),
        ev.mcneil_frey(y, value_at_risk=limit, expected_shortfall=test.expected_shortfall(0.05)),
    ]
    table = ev.risk_tests(test, 0.05, bootstrap=19)
    np.testing.assert_allclose(table["statistic"], [each.statistic for each in plain])
    assert all(each.law.startswith("bootstrap of the backtest") for each in plain)
    assert ((test.pit < 0.05) != (y < -limit)).sum() <= (2 if method else 0)


def test_estimation_explains_what_looks_like_a_wrong_rate():
    test = vp.backtest(
        vp.GARCH(),
        vp.simulate(vp.GARCH(), GARCH, 4000, seed=13)["returns"],
        window=300,
        refit_every=None,
        tails="law",
    )
    y, limit = test.returns, test.value_at_risk(0.05)
    given = ev.kupiec(y.to_numpy(), value_at_risk=limit.to_numpy(), level=0.05)
    assert given.pvalue < 0.01 and given.notes[-1].code == "estimation-error"
    allowing = ev.risk_tests(test, 0.05)["pvalue"]["kupiec"]
    default = ev.kupiec(y, value_at_risk=limit, level=0.05)
    assert default.pvalue == pytest.approx(allowing, abs=3 * default.mc_error)
    table = vp.compare_forecasts({"a": test, "b": test.forecasts["variance"] * 2}, level=0.05).table
    assert 0.1 < allowing == table["kupiec_pvalue"]["a"]


def test_a_wrong_law_is_still_rejected():
    y = vp.simulate(vp.GARCH(), GARCH, 3500, seed=1, **shocks(vp.SkewT(), nu=5, skew=-0.3))[
        "returns"
    ]
    test = vp.backtest(vp.GARCH(), y, window=1000, refit_every=None, tails="law")
    assert (ev.risk_tests(test, bootstrap=39)["pvalue"] <= 0.05).all()
    with pytest.raises(vp.ModelError, match=r"result of vp\.backtest"):
        ev.risk_tests(y)


def test_only_a_backtests_own_series_are_bootstrapped(tmp_path):
    test = vp.backtest(vp.GARCH(), Y, window=1000, refit_every=None)
    y, limit = test.returns, test.value_at_risk(0.05)

    def law(returns, value_at_risk, **options):
        return ev.kupiec(returns, value_at_risk=value_at_risk, **{"level": 0.05} | options).law

    assert "bootstrap" in law(Y, limit[200:].copy())
    limit.to_frame().to_parquet(tmp_path / "limits.parquet")
    often = vp.backtest(vp.GARCH(), Y, window=1000, refit_every=100).value_at_risk(0.05)
    others = [law(y, 1.1 * limit), law(-y, limit), law(y, limit, level=0.04), law(y, often)]
    assert set(others) == {"exact (binomial)"}
    assert "estimation-error" not in [
        n.code for n in ev.kupiec(y, value_at_risk=often, level=0.05).notes
    ]
