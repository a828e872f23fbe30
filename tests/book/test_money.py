"""Books in money, scenarios, and the error of simulated risk."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import volpm as vp
from volpm.paths.tilting import Cells

Y = vp.log_returns(vp.datasets.ecb_rates()[["USD", "JPY", "GBP"]]).iloc[:2500]
HELD = {"USD": -3e6, "JPY": -1e6, "GBP": 1e6}
RHO = np.array([[1, 0.6, 0.3], [0.6, 1, 0.2], [0.3, 0.2, 1]])
STEADY = {"omega": [25.0, 4.0, 9.0], "alpha": 0.0, "beta": 0.0, "rho": RHO}


@pytest.fixture(scope="module")
def fit():
    return vp.fit(vp.DCC(vp.GJR()), Y)


def steady(**options):
    """Independent returns, whose law is known."""
    nu = {"ccc_nu": 5.0} if options else {}
    return vp.filter(vp.CCC(diagonal=True, **options), STEADY | nu, Y[:50])


def within(found, expected, errors, count=4):
    assert (np.abs(np.asarray(found) - expected) <= count * np.asarray(errors)).all()


@pytest.mark.parametrize("amount", [-100.0, 100.0])
def test_a_lognormal_position(amount):
    book, s = (
        steady().forecast(10).book({"USD": amount}, percent=True),
        0.05 * np.sqrt(range(1, 11)),
    )
    side, z, errors = -np.sign(amount), stats.norm.ppf(0.99), book.risk_error()
    beyond = np.exp(s**2 / 2) * stats.norm.cdf(side * s - z) / 0.01
    within(book.value_at_risk(), -amount * np.expm1(side * z * s), errors["value_at_risk"])
    within(book.expected_shortfall(), -amount * (beyond - 1), errors["expected_shortfall"])
    assert (errors < 0.01 * book.table()).all(axis=None)


def test_contributions_against_paths_revalued_here(fit):
    book = fit.forecast(5).book(HELD, percent=True)
    paths = fit.forecast(5, paths=200_000, seed=1).simulated_returns.to_numpy().reshape(5, -1, 3)
    losses = -np.expm1(paths.cumsum(axis=0) / 100) * list(HELD.values())
    worst = np.argsort(losses[-1].sum(axis=1))[-5000:]
    shortfall, parts = book.expected_shortfall(0.025), book.contributions(0.025)
    assert_allclose(parts.loc[5], losses[-1, worst].mean(axis=0), atol=0.025 * shortfall[5])
    assert_allclose(parts.sum(axis=1), shortfall, 1e-12)
    assert (parts["GBP"] < 0).all()
    alone = np.quantile(np.diff(losses.sum(axis=2), axis=0)[-1], 0.975)
    assert book.value_at_risk(0.025, cumulative=False)[5] == pytest.approx(alone, rel=0.03)
    assert book.table(cumulative=False).loc[1].equals(book.table().loc[1])


@settings(max_examples=4)
@given(st.floats(1e-3, 1e9), st.permutations(list(Y)))
def test_units_and_order(fit, size, order):
    usual = fit.forecast(2).book(HELD, percent=True).table()
    held = {name: size * HELD[name] for name in order}
    assert_allclose(fit.forecast(2).book(held, percent=True).table(), size * usual, 1e-9)


def test_fractions_and_one_series():
    books = [
        vp.fit(vp.GJR(), y).forecast(3).book(-1e6, percent=percent)
        for y, percent in ((Y["USD"], True), (Y["USD"] / 100, False))
    ]
    assert_allclose(*(book.table() for book in books), 1e-5)
    exact = vp.fit(vp.GJR(), Y["USD"]).forecast().quantile(0.99)[1]
    assert books[0].value_at_risk()[1] == pytest.approx(1e6 * np.expm1(exact / 100), rel=0.02)


def test_bad_positions(fit):
    ahead = fit.forecast(2)
    with pytest.raises(vp.DataError, match="'EUR'"):
        ahead.book({"EUR": 1}, percent=True)
    with pytest.raises(vp.DataError, match="'USD' has two"):
        ahead.book(pd.Series([1, 2], ["USD", "USD"]), percent=True)
    with pytest.raises(vp.DataError, match="finite"):
        ahead.book({"USD": np.nan}, percent=True)
    with pytest.raises(TypeError, match="percent"):
        ahead.book(HELD)
    assert not ahead.book({}, percent=True).table().any(axis=None)


@pytest.mark.parametrize("nu", [np.inf, 5.0])
def test_a_scenario_has_the_conditional_law(nu):
    model = steady() if np.isinf(nu) else steady(shocks=vp.StudentT())
    ahead = model.forecast(2, given={"USD": -15})
    size = 1 if np.isinf(nu) else (nu - 2 + 9) / (nu - 1)
    mean, variance = np.array([-15, -3.6, -2.7]), size * np.array([0, 4 * 0.64, 9 * 0.91])
    assert_allclose(ahead.mean.loc[1], mean)
    assert_allclose(ahead.variance.loc[1], variance, atol=1e-12)
    assert ahead.covariance(1).iloc[1, 2] == pytest.approx(size * 6 * (0.2 - 0.18))
    law = stats.norm if np.isinf(nu) else stats.t(nu + 1, scale=np.sqrt((nu - 1) / (nu + 1)))
    errors = ahead.risk_error().loc[1, "value_at_risk"] + 1e-12
    within(ahead.value_at_risk().loc[1], -mean - law.ppf(0.01) * np.sqrt(variance), errors)


@pytest.mark.parametrize("tails", ["residuals", "law"])
@pytest.mark.parametrize("shocks", [vp.Normal(), vp.StudentT()], ids=["normal", "t"])
def test_a_scenario_of_every_series_is_an_update(tails, shocks):
    fit = vp.fit(vp.DCC(vp.Model(vp.GJR(), shocks=shocks)), Y[:-1])
    moves = pd.Series({"USD": -2.5, "JPY": -2.0, "GBP": 1.0}, name=Y.index[-1])
    ahead, later = fit.forecast(2, given=moves, tails=tails), fit.update(moves).forecast()
    assert_allclose(ahead.variance.loc[2], later.variance.loc[1])
    if tails == "law" or shocks == vp.Normal():
        assert_allclose(ahead.correlation(2), later.correlation(1))
    loss = -np.expm1(moves / 100) @ pd.Series(HELD)
    assert_allclose(ahead.book(HELD, percent=True).table().loc[1], loss, 1e-6)


def test_a_scenario_moves_the_residuals_too(fit):
    usual, ahead = fit.forecast(3), fit.forecast(3, given={"USD": -3})
    slopes = usual.covariance()["USD"] / usual.variance["USD"][1]
    assert_allclose(ahead.mean.loc[1], -3 * slopes)
    assert_allclose(ahead.simulated_returns.loc[1].unstack().mean()[list(Y)], -3 * slopes, 0.02)
    assert (ahead.variance.loc[2] > usual.variance.loc[2]).all()
    for wrong, message in (({"EUR": 1}, "'EUR'"), ({"USD": np.nan}, "finite"), ([1], "by name")):
        with pytest.raises(vp.DataError, match=message):
            fit.forecast(given=wrong)


def test_the_covariance_of_sums():
    margin = vp.Model(vp.GARCH(), mean=vp.ARMA(ar=1))
    model = vp.CCC(diagonal=margin, series=list(Y))
    params = {"mu": 0, "omega": 0.1, "alpha": 0.1, "beta": 0.8, "rho": RHO}
    params |= {f"ar[{name},1]": ar for name, ar in zip(Y, (0.5, -0.4, 0), strict=True)}
    ahead = vp.filter(model, params, Y[:200]).forecast(6, paths=100_000)
    sums = ahead.simulated_returns.to_numpy().reshape(6, -1, 3).sum(axis=0)
    assert_allclose(ahead.covariance(6, cumulative=True), np.cov(sums.T), 0.05)
    assert_allclose(np.diag(ahead.covariance(6, cumulative=True)), ahead.cumulative_variance.loc[6])


@pytest.mark.parametrize("summed", [True, False])
def test_the_weights_undo_the_tilt(summed):
    gains = stats.t(4).ppf((np.arange(999) + 0.5) / 999)
    picks, weights = Cells.of(gains, False).draw(
        (5, 200_000), 0.01, summed, np.random.default_rng(0)
    )
    for row in gains[picks.dates]:
        terms = weights * (row < np.quantile(gains, 0.05))
        within(terms.mean(), 50 / 999, terms.std() / np.sqrt(len(terms)))
    assert weights.max() <= 10 and np.mean(gains[picks.dates].min(axis=0) < gains[10]) > 0.15


def risks(ahead, summed):
    figures = (ahead.value_at_risk, ahead.expected_shortfall)
    errors = ahead.risk_error(cumulative=summed).iloc[-1]
    return [*(ask(cumulative=summed).iloc[-1] for ask in figures), *errors]


@pytest.mark.parametrize(
    "case", ["portfolio", "sum", "last step", pytest.param("regimes", marks=pytest.mark.long)]
)
def test_the_error_is_under_one_percent_and_is_reported(fit, case):
    one = vp.fit(vp.MarkovSwitching(vp.GARCH()), Y["JPY"]) if case == "regimes" else None

    def forecast(seed):
        if case in ("sum", "regimes"):
            return (one or fit.margin("JPY")).forecast(10, seed=seed)
        return fit.forecast(10, seed=seed).portfolio([0.5, 0.3, 0.2])

    rows = np.array([risks(forecast(seed), case in ("portfolio", "sum")) for seed in range(16)])
    said = rows[:, 2:].mean(axis=0)
    assert (said < 0.01 * rows[:, :2].mean(axis=0)).all()
    assert_allclose(rows[:, :2].std(axis=0, ddof=1), said, 3.5 / np.sqrt(30))


def test_a_portfolio_s_risk_is_smooth_in_the_steps(fit):
    for tails in ("residuals", "law"):
        ahead = fit.forecast(10, tails=tails).portfolio([0.5, 0.3, 0.2])
        assert np.abs(np.diff(np.log(ahead.value_at_risk() / ahead.volatility))).max() < 0.005


@pytest.mark.long
def test_memory_does_not_grow_with_paths_times_steps_times_series(dow):
    ahead = vp.fit(vp.DCC(), dow.loc[:"2006"], estimator="composite").forecast(666)
    tracemalloc.start()
    risk = ahead.portfolio([1 / 30] * 30).value_at_risk(cumulative=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 666 * 30 * 10_000 * 8 / 3 and risk[666] > 10 * risk[1]
