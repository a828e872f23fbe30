"""Every example through all that a user does with a model, against its NumPy loop."""

import inspect
import pickle
import runpy
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import volpm as vp
from tests.recursion import loops
from tests.recursion.loops import by_block

N, LATER = 1500, 12
MOVING = (loops.Switching, loops.Skew)


@cache
def case_of(kind):
    """A sample from the loop, the fit of its first `N` periods, and the loop at the estimate."""
    rows = loops.drawn(kind(), N + LATER, seed=3)
    dates = pd.bdate_range("2001-01-01", periods=N + LATER)
    y = pd.Series(rows[0], dates)
    x = pd.DataFrame({"log_rv": rows[1]}, dates) if len(rows) > 1 else None
    fit = vp.fit(kind.model, y[:N], x)
    loop = kind(by_block(fit.params))
    states, terms = loop.run(*rows[:, :N])
    return SimpleNamespace(**locals(), model=kind.model)


@pytest.fixture(params=loops.LOOPS, ids=lambda kind: kind.__name__)
def case(request):
    return case_of(request.param)


def terms_at(case, params):
    return case.kind(by_block(params)).run(*case.rows[:, :N])[1]


def test_paths(case):
    fit, loop, states = case.fit, case.loop, case.states[:-1]
    assert fit.converged and not fit._likelihood.program.foreign
    assert_allclose(fit.volatility**2, [loop.variance(s) for s in states], rtol=1e-10)
    assert fit.loglik == pytest.approx(case.terms.sum(), abs=1e-8)
    expected = np.array([np.hstack(list(s.values())) for s in states])
    assert_allclose(fit.states, expected[:, : 1 if expected.shape[1] > 32 else None], atol=1e-10)
    assert fit.states.index.equals(case.dates[:N])
    for t in (0, 1, 500, N - 1):
        assert fit.pit.iloc[t] == pytest.approx(loop.below(states[t], case.y.iloc[t]), abs=1e-8)


def test_the_contract(case):
    def reference(y, x):
        return [case.kind().variance(s) for s in case.kind().run(y, *x.values())[0][:-1]]

    vp.check_family(case.model, case.kind.truth, reference=reference)


def test_a_thousand_lags():
    loop = loops.LongFractional()
    (y,) = loops.drawn(loop, 1100, seed=0)
    path, (states, terms) = vp.filter(loop.model, loop.truth, y), loop.run(y)
    assert not path._likelihood.program.foreign
    assert_allclose(path.volatility**2, [loop.variance(s) for s in states[:-1]], rtol=1e-10)
    assert path.loglik == pytest.approx(terms.sum(), abs=1e-8)
    assert path.forecast().variance[1] == pytest.approx(loop.variance(states[-1]), rel=1e-10)


def test_the_estimate_and_its_scores(case):
    fit, params = case.fit, case.fit.params
    steps = np.diag(1e-5 * fit.std_errors)
    scores = np.array([terms_at(case, params + h) - terms_at(case, params - h) for h in steps])
    scores /= 2 * steps.diagonal()[:, None]
    assert_allclose(scores.sum(axis=1) * fit.std_errors, 0, atol=1e-3)
    assert_allclose(fit.cov("opg"), np.linalg.inv(scores @ scores.T), rtol=1e-3)
    hessian = fit.cov("hessian").to_numpy()
    assert_allclose(fit.cov("sandwich"), hessian @ scores @ scores.T @ hessian, rtol=1e-3)
    truth = np.hstack(list(case.kind.truth.values()))
    assert (np.abs(params - truth) < 4 * fit.std_errors).all()


def test_each_covariance(case):
    """The model is right, so all kinds estimate one matrix."""
    for kind in ("robust", "semistrong", "iid", "sandwich", "hac"):
        if case.kind in MOVING and kind in ("semistrong", "iid"):
            with pytest.raises(vp.ModelError, match=r"one fixed law.*Use 'robust'"):
                case.fit.cov(kind)
        else:
            ratios = np.sqrt(np.diag(case.fit.cov(kind)) / np.diag(case.fit.cov("hessian")))
            assert ((ratios > 0.5) & (ratios < 2)).all(), kind
    with pytest.raises(vp.ModelError, match="Use 'robust'"):
        case.fit.cov("asymptotic")


def test_hypotheses(case):
    fit, name, (a, b) = case.fit, case.kind.tested, case.fit.params.index[1:3]
    ratio = fit.params[name] / fit.std_errors[name]
    assert fit.test_zero(name, "t").statistic == pytest.approx(ratio)
    assert fit.test_zero(name).statistic == pytest.approx(ratio**2)
    null = vp.fit(case.model, case.y[:N], case.x, fixed={name: 0})
    gain = case.terms.sum() - terms_at(case, null.params).sum()
    assert fit.test_zero(name, "lr", cov="hessian").statistic == pytest.approx(2 * gain, abs=1e-5)
    assert 0 <= fit.test_zero(name, "score").pvalue <= 1
    cov = fit.cov()
    gap = fit.params[a] - fit.params[b]
    error = np.sqrt(cov.loc[a, a] + cov.loc[b, b] - 2 * cov.loc[a, b])
    assert fit.test_linear(f"{a} = {b}").statistic == pytest.approx((gap / error) ** 2)
    assert_allclose(fit.delta_method(lambda p: p[a] - p[b]), [gap, error], rtol=1e-6)


def test_diagnostics(case):
    fit, squares = case.fit, case.fit.std_residuals.to_numpy() ** 2
    u, table = squares / squares.mean() - 1, fit.portmanteau(6)
    assert_allclose(
        table["autocorrelation"], [u[k:] @ u[:-k] / (u @ u) for k in range(1, 7)], atol=2e-3
    )
    assert (fit.diagnostics()["pvalue"].drop(["normality", "tail index"]) > 1e-3).all()
    text = str(fit.summary())
    assert all(word in text for word in (type(case.model).__name__, *fit.params.index))
    assert "Portmanteau (p-value" in text
    assert not fit.notes


@pytest.mark.parametrize(
    "kind", [k if k not in MOVING else pytest.param(k, marks=pytest.mark.slow) for k in loops.LOOPS]
)
def test_the_bootstrap(kind):
    """It agrees with the limit law to within its own error, and imposes the hypothesis."""
    fit, method = case_of(kind).fit, "lr" if kind is loops.Switching else "wald"
    assert any("'lr'" in note for note in fit.test_zero(kind.tested).notes) == (method == "lr")
    for limit, resampled in (
        [fit.test_zero(kind.tested, method, bootstrap=count).pvalue for count in (0, 199)],
        (fit.portmanteau(3)["pvalue"][3], fit.portmanteau(3, bootstrap=199)["pvalue"][3]),
    ):
        assert abs(resampled - limit) < 0.02 + 3.5 * np.sqrt(limit * (1 - limit) / 199)


def test_risk_at_step_one_is_exact(case):
    ahead, last = case.fit.forecast(tails="law"), case.states[-1]
    assert ahead.method == "analytic"
    assert ahead.variance[1] == pytest.approx(case.loop.variance(last), rel=1e-10)
    found = ahead.value_at_risk(0.025)[1], ahead.expected_shortfall(0.025)[1]
    assert_allclose(found, case.loop.risk(last, 0.025), rtol=1e-7)


def test_later_steps(case):
    n, level = 20_000, 0.05
    y, h = case.loop.ahead(case.states[-1], 4, n, seed=1)
    ahead, error = case.fit.forecast(4, paths=n), np.sqrt(2 / n)
    linear = case.kind in (loops.Realized, loops.Skew, loops.Fractional)
    assert ahead.method == ("analytic" if linear else "simulation")
    assert (np.abs(ahead.variance - h.mean(axis=1)) <= 4 * error * h.std(axis=1) + 1e-9).all()
    for cumulative, returns in ((False, y), (True, y.cumsum(axis=0))):
        limit = ahead.value_at_risk(level, cumulative=cumulative).to_numpy()[:, None]
        assert_allclose((returns < -limit).mean(axis=1), level, atol=4 * error * np.sqrt(level))
        beyond = np.maximum(-returns - limit, 0) / level
        gap = ahead.expected_shortfall(level, cumulative=cumulative) - limit[:, 0] - beyond.mean(1)
        assert (np.abs(gap) < 4 * error * beyond.std(axis=1)).all()
    if not linear:
        with pytest.raises(vp.ModelError, match="no closed form"):
            case.fit.forecast(4, method="analytic")


def test_resampled_residuals(case):
    """Step 2 is the mean over the sample's shocks, each put through the loop."""
    loop, n, last = case.loop, 20_000, case.states[-1]
    z = case.fit.std_residuals.to_numpy()
    row = [(z - z.mean()) / z.std() * np.sqrt(loop.variance(last))]
    if case.x is not None:
        errors = case.rows[1, :N] - list(map(loop.centre, case.states, case.rows[0, :N]))
        row.append(loop.centre(last, row[0]) + errors - errors.mean())
    h = loop.variance(loop.next({k: np.array([v] * N) for k, v in last.items()}, *row))
    found = case.fit.forecast(2, method="bootstrap", paths=n).variance[2]
    assert found == pytest.approx(h.mean(), abs=4 * h.std() / np.sqrt(n))


def test_update_and_refit(case):
    later = case.fit.update(case.y[N : N + 5], case.x).update(case.y[N + 5 :], case.x)
    states, terms = case.loop.run(*case.rows, first=case.states[0])
    assert_allclose(later.volatility**2, [case.loop.variance(s) for s in states[:-1]], rtol=1e-10)
    assert later.loglik == pytest.approx(terms.sum(), abs=1e-8)
    assert later.forecast().variance[1] == pytest.approx(case.loop.variance(states[-1]), rel=1e-10)
    joined = vp.filter(case.model, case.fit.params, case.y, case.x)  # It has forgotten its start.
    assert_frame_equal(later.states[N:], joined.states[N:], check_freq=False)
    assert_series_equal(later.pit[N:], joined.pit[N:], check_freq=False)
    assert later.refit().loglik == pytest.approx(vp.fit(case.model, case.y, case.x).loglik)


def test_simulation(case):
    loop, path = case.kind(), vp.simulate(case.model, case.kind.truth, 1500, seed=2)
    rows = path.drop(columns="volatility").to_numpy().T
    variances = [loop.variance(s) for s in loop.run(*rows)[0][:-1]]
    assert_allclose(path["volatility"][300:] ** 2, variances[300:], rtol=1e-4)
    again = vp.filter(case.model, loop.truth, rows[0], path.iloc[:, 2:] if len(rows) > 1 else None)
    assert loops.is_uniform(again.pit)


@pytest.mark.parametrize("horizon", [1, 3])
def test_a_backtest_sees_no_future(case, horizon):
    def run(y, x):
        result = vp.backtest(case.model, y, x, window=N, refit_every=6, horizon=horizon, paths=500)
        return result.forecasts.assign(risk=result.value_at_risk(0.05))

    y, x, cut = case.y.copy(), None if case.x is None else case.x.copy(), case.dates[N + 7]
    y[cut] = -4.0
    if x is not None:
        x.loc[cut] = 2.0
    first, changed = run(case.y, case.x), run(y, x)
    before = first["origin"] < cut
    assert_frame_equal(first[before], changed[before], check_exact=True)
    assert (first["variance"] != changed["variance"])[~before].all() and not before.all()
    if horizon == 1:
        states = case.loop.run(*case.rows, first=case.states[0])[0][N : N + 6]
        assert_allclose(first["variance"][:6], [case.loop.variance(s) for s in states], rtol=1e-6)
        by_law = vp.backtest(case.model, case.y, case.x, window=N, refit_every=6, tails="law")
        assert by_law.value_at_risk(0.05).iloc[5] == pytest.approx(
            case.loop.risk(states[5], 0.05)[0], rel=1e-6
        )


def test_studies(case):
    y, plain = case.y[:N], vp.Model(vp.GARCH(), covariates=[])
    many = vp.fit_many(case.model, pd.DataFrame({"a": y, "b": y}), case.x)
    assert_allclose(many.std_errors.loc["b"], case.fit.std_errors)
    options = {"window": N, "refit_every": None}
    table = vp.compare_forecasts(
        {"own": case.model, "plain": plain}, case.y, case.x, **options
    ).table
    h = np.array(
        [case.loop.variance(s) for s in case.loop.run(*case.rows, first=case.states[0])[0]]
    )
    assert table["squared_error"]["own"] == pytest.approx(np.mean((case.y[N:] ** 2 - h[N:-1]) ** 2))
    if case.x is None:
        chosen = vp.select({"own": case.model, "plain": plain}, y)
        assert chosen.table["loglik"]["own"] == pytest.approx(case.terms.sum())
    else:
        with pytest.raises(vp.ModelError, match="observe different series"):
            vp.select([case.model, plain], y, case.x)


def test_monte_carlo(case):
    found = vp.monte_carlo(case.model, case.kind.truth, N, replications=2, seed=1).table
    errors = (found - np.hstack(list(case.kind.truth.values()))) / case.fit.std_errors
    assert len(found) == 2 and found.iloc[:, 0].is_unique and errors.abs().median(axis=None) < 2


def test_saving(case, tmp_path):
    for result in (case.fit.update(case.y[N:], case.x), case.fit):
        result.save(path := tmp_path / "result.volpm")
        for back in (vp.load(path, family=case.model), pickle.loads(pickle.dumps(result))):
            assert_frame_equal(back.states, result.states, check_freq=False)
            assert_frame_equal(back.forecast(3).table, result.forecast(3).table)
    assert_frame_equal(vp.load(path, family=case.model).cov(), case.fit.cov())
    with pytest.raises(vp.VolpmError, match=rf"family={type(case.model).__name__}\(\)"):
        vp.load(path)


def test_pictures(case):
    def axes(count=1):
        return Figure().subplots(count)

    fit, tested = case.fit, vp.backtest(case.model, case.y, case.x, window=N, refit_every=None)
    assert type(case.model).__name__ in vp.plot.volatility(fit, ax=axes()).get_title("left")
    assert all(each.has_data() for each in vp.plot.diagnostics(fit, ax=axes(4)))
    assert vp.plot.forecast(fit.forecast(3), fit.volatility[-20:], ax=axes()).has_data()
    assert vp.plot.backtest(tested, ax=axes()).has_data()
    for picture in (vp.plot.news_impact, vp.plot.shock_response):
        assert picture(fit, ax=axes()).has_data()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*loops.LOOPS[:4], loops.LongFractional, loops.Neural])
def test_as_a_script(kind, capsys):
    runpy.run_path(inspect.getfile(type(kind.model)), run_name="__main__")
    assert ", converged" in capsys.readouterr().out


def test_a_wrong_loop_is_caught():
    loop = loops.Neural(loops.Neural.truth | {"omega": 0.1001})
    with pytest.raises(AssertionError, match="reference"):
        vp.check_family(
            loop.model, loop.truth, reference=lambda y, x: [s["h"] for s in loop.run(y)[0][:-1]]
        )
