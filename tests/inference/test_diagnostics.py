"""The portmanteau test, the other checks of a fit, ARCH effects and memory."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import volpm as vp
from tests.inference.size_study import DESIGNS
from volpm.inference.diagnostics.checks import bridge_tail


def log_variance_gradients(fit, data, labels):
    def slope(label):
        moved = fit.params + 1e-7 * (fit.params.index == label)
        return 2e7 * np.log(vp.filter(fit.model, moved, *data).volatility / fit.volatility)

    return np.array([slope(label) for label in labels]).T


@pytest.mark.parametrize("index", ["dax", "sp500"])
@pytest.mark.parametrize(("name", "family"), [("tarch11", vp.TARCH()), ("gjr11", vp.GJR())])
def test_carbon_and_francqs_table_2(shared, reference, index, name, family):
    closes = pd.read_csv(shared / "data" / f"{index}.csv", index_col=0, parse_dates=True)["close"]
    ours = vp.fit(family, vp.log_returns(closes["1990-01-02":"2010-11-06"])).portmanteau()
    case = reference["carbon_francq_portmanteau"]
    np.testing.assert_allclose(ours["pvalue"], case["independent"][index][name], atol=1e-4)
    np.testing.assert_allclose(ours["pvalue"], case["published"][index][name], atol=0.06)


def test_the_papers_formula_without_the_coefficients_on_their_bound(data, fit):
    y, x = data
    data = y, {"x": x["x"], "w": 1 / (0.1 + y.abs().shift().bfill() + x["x"])}
    fit = vp.fit(fit.model, *data)
    assert (fit.params == 0).any()
    d = log_variance_gradients(fit, data, fit.params.index[fit.params > 0])
    u, n = fit.std_residuals.to_numpy() ** 2 - 1, fit.nobs
    spread = (fit.std_residuals**4).mean() - 1
    r = np.array([u[h:] @ u[:-h] / n for h in range(1, 7)])
    c = np.array([-u[:-h] @ d[h:] / n for h in range(1, 7)])
    v = spread**2 * np.eye(6) - spread * c @ np.linalg.solve(d.T @ d / n, c.T)
    expected = [n * r[:m] @ np.linalg.solve(v[:m, :m], r[:m]) for m in range(1, 7)]
    table = fit.portmanteau(6)
    np.testing.assert_allclose(table["statistic"], expected, rtol=1e-4)
    np.testing.assert_allclose(table["autocorrelation"], r / spread, rtol=1e-8)
    np.testing.assert_allclose(table["std_error"], np.sqrt(v.diagonal() / n) / spread, rtol=1e-4)


def skewed(rng, size):
    return (rng.gamma(8, size=size) - 8) / np.sqrt(8)


@pytest.mark.parametrize(
    ("model", "params", "shocks"),
    [
        (vp.Model(vp.GARCH(garch=0), mean=vp.Constant()), {"mu": 0.1}, skewed),
        (vp.Model(vp.GARCH(garch=0), shocks=vp.StudentT()), {"nu": 12}, None),
    ],
)
def test_the_bands_match_the_spread_of_the_autocorrelation(model, params, shocks):
    """ARCH(1) absorbs most of the first autocorrelation, so the correction decides its spread."""
    count, n = 400, 3000
    table = vp.monte_carlo(
        model,
        params | {"omega": 1, "alpha": 0.3},
        n,
        replications=count,
        statistic=lambda fit: fit.portmanteau(1).loc[1],
        simulate_options={"shocks": shocks},
        seed=2,
    ).table
    assert table["std_error"].mean() < 0.8 / np.sqrt(n)
    ratios = table["autocorrelation"] / table["std_error"]
    assert ratios.std() == pytest.approx(1, abs=4 / np.sqrt(2 * count))


def test_an_estimated_power_takes_its_share_of_the_variance(usd):
    fit = vp.fit(vp.APARCH(), usd)
    held = vp.fit(vp.APARCH(), usd, fixed={"power": fit.params["power"]})
    free, fixed = fit.portmanteau(), held.portmanteau()
    np.testing.assert_allclose(free["autocorrelation"], fixed["autocorrelation"], atol=1e-5)
    assert (free["std_error"] ** 2).sum() < (fixed["std_error"] ** 2).sum() - 1e-3 / fit.nobs


@given(st.integers(0, 10_000), st.integers(40, 200))
def test_short_samples_never_give_a_negative_statistic(seed, n):
    y = np.random.default_rng(seed).standard_t(4, n)
    fit = vp.fit(vp.GARCH(), y)
    table = fit.portmanteau(10)
    assert (table["statistic"] >= 0).all()
    assert table["pvalue"].between(0, 1).all()
    assert "Portmanteau" in fit.summary()


def test_the_bootstrap_agrees_with_the_limit_in_a_long_sample():
    y = vp.simulate(vp.GARCH(), {"omega": 0.1, "alpha": 0.1, "beta": 0.8}, 3000, seed=1)["returns"]
    fit = vp.fit(vp.GARCH(), y)
    table = fit.portmanteau(4, bootstrap=199)
    assert (abs(table["pvalue"] - fit.portmanteau(4)["pvalue"]) < 4 * table["mc_error"]).all()


@pytest.mark.parametrize(
    ("lags", "message"), [(0, "at least 1"), (2.5, "whole number"), (751, "at most 750")]
)
def test_impossible_lags(fit, data, lags, message):
    for call in (fit.portmanteau, fit.diagnostics, lambda lags: vp.arch_test(data[0], lags=lags)):
        with pytest.raises(vp.VolpmError, match=message):
            call(lags)


def test_diagnostics_against_peers(fit, data):
    from statsmodels.stats.diagnostic import acorr_ljungbox, het_arch

    table, z, y = fit.diagnostics(), fit.std_residuals, data[0]
    peer = acorr_ljungbox(z, [12])["lb_pvalue"].item()
    assert table.loc["autocorrelation", "pvalue"] == pytest.approx(peer)
    assert table.loc["normality", "statistic"] == pytest.approx(stats.jarque_bera(z).statistic)
    assert table.loc["portmanteau", "pvalue"] == fit.portmanteau()["pvalue"][12]
    assert vp.arch_test(y, lags=4).statistic == pytest.approx(het_arch(y - y.mean(), 4)[0])
    arma = vp.fit(DESIGNS["AR(1)"].model, *data)
    assert arma.diagnostics().loc["autocorrelation", "law"] == "chi-square(11)"
    assert "more lags" in arma.diagnostics(1).loc["autocorrelation", "reading"]


def test_each_check_finds_its_fault():
    def returns(family, seed, **params):
        truth = {"omega": 0.05, "beta": 0.8} | params
        return vp.simulate(family, truth, 5000, seed=seed)["returns"].to_numpy()

    plain = returns(vp.GARCH(), 1, alpha=0.1)
    faults = {
        "portmanteau": returns(vp.GARCH(arch=2), 2, alpha=[0, 0.18]),
        "autocorrelation": plain[1:] + 0.2 * plain[:-1],
        "sign bias": returns(vp.GJR(), 3, alpha_pos=0, alpha_neg=0.3),
        "stability": np.append(plain, returns(vp.GARCH(), 4, alpha=0.1, omega=0.15)),
        "normality": plain * np.random.default_rng(5).uniform(0.3, 2, 5000),
    }
    assert (vp.fit(vp.GARCH(), plain).diagnostics()["pvalue"] > 0.01).all()
    for name, y in faults.items():
        fit = vp.fit(vp.GARCH(), y)
        row = fit.diagnostics().loc[name]
        assert row["pvalue"] < 0.005, name
        assert any(row["reading"] in line for line in fit.summary().sections["Diagnostics"])


def test_a_model_without_parameters_has_plain_bands(usd):
    fit = vp.fit(vp.EWMA(), usd)
    np.testing.assert_allclose(fit.portmanteau()["std_error"], fit.nobs**-0.5)
    assert "nothing to test" in fit.diagnostics().loc["stability", "reading"]


@pytest.mark.parametrize("statistic", [0.05, 0.3, 1.0, 3.0])
def test_the_law_of_nybloms_statistic(statistic):
    # In two dimensions it is Kolmogorov's law; in one, the limit of Cramer and von Mises's.
    expected = special.kolmogorov(np.pi * np.sqrt(statistic) / 2)
    assert bridge_tail(statistic, 2) == pytest.approx(expected, abs=1e-10)


def test_hansens_critical_values():
    for dimension, critical in ((1, 0.470), (3, 1.01), (5, 1.47), (10, 2.54), (20, 4.52)):
        assert bridge_tail(critical, dimension) == pytest.approx(0.05, abs=0.005)


@given(st.floats(-0.9, 1.9), st.integers(1, 40))
def test_fractional_differences_undo_fractional_noise(d, n):
    weights = special.binom(d, np.arange(n)) * (-1.0) ** np.arange(n)
    recovered = np.convolve(vp.fractional_noise(n, d, seed=n), weights)[:n]
    np.testing.assert_allclose(recovered, np.random.default_rng(n).standard_normal(n), atol=1e-8)


@pytest.mark.parametrize("d", [0, 0.3, 0.7, 1])
def test_memory_is_recovered_with_its_standard_error(d):
    found = [vp.memory(vp.fractional_noise(4096, d, seed=seed)) for seed in range(100)]
    ratios = np.array([(each.d - d) / each.std_error for each in found])
    assert abs(ratios.mean()) < 4 / np.sqrt(100)
    assert ratios.std() == pytest.approx(1, abs=4 / np.sqrt(200))


def test_memory_refuses_what_it_cannot_measure():
    for x, message in ((np.ones(99), "constant"), ([1.0, 2.0], "too few"), ([1, np.nan, 2], "NaN")):
        with pytest.raises(vp.DataError, match=message):
            vp.memory(x)


def test_a_wandering_covariate_earns_a_note(fit, data):
    y, x = data
    walk = vp.fractional_noise(len(y), 1, seed=1)
    notes = vp.fit(fit.model, y, x | {"w": walk - walk.min()}).notes
    (note,) = [note for note in notes if "looks non-stationary" in note]
    assert all(word in note for word in ("'w'", "sandwich", "omega"))
