import itertools

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from arch import arch_model
from scipy import integrate, stats

import volpm as vp
from examples.component_garch import Component
from volpm.paths.normals import normals
from volpm.paths.origin import Origin
from volpm.paths.outlook import outlook

Y = vp.log_returns(vp.datasets.ecb_rates()["USD"]).iloc[:600]
GARCH = {"omega": 0.05, "alpha": 0.1, "beta": 0.8}
GJR = {"omega": 0.05, "alpha_pos": 0.04, "alpha_neg": 0.2, "beta": 0.8}
EGARCH = {"omega": -0.3, "gamma": -0.1, "alpha": 0.3, "beta": 0.9}
SKEW = {"nu": 9.0, "skew": -0.4}


class Custom(vp.Family):
    """GARCH with news of its own."""

    def __init__(self, kind):
        self.kind = kind

    def parameters(self):
        return [vp.Parameter(name) for name in GARCH]

    def news(self, p, e, state):
        shifted = (e - 0.5 * pt.sqrt(state.h)) ** 2
        return {"impact": shifted if self.kind == "shifted" else pt.minimum(e**2, 400.0)}

    def step(self, p, past, x):
        return {"h": p.omega + p.alpha * past.impact[1] + p.beta * past.h[1] + x}

    def variance(self, p, state):
        return state.h

    def state_at(self, p, variance):
        return {"h": variance}

    def initial_values(self, variance):
        return [GARCH]


CLOSED_FORMS = {
    "gjr": (vp.Model(vp.GJR(arch=[1, 3]), shocks=vp.SkewT()), GJR | SKEW | {"beta": 0.5}),
    "tarch": (vp.Model(vp.TARCH(garch=2), shocks=vp.SkewT()), GJR | SKEW | {"beta": [0.5, 0.3]}),
    "egarch": (vp.Model(vp.EGARCH(arch=2), shocks=vp.GED()), EGARCH | {"nu": 1.6, "beta": 0.6}),
    "log-garch": (vp.LogGARCH(symmetric=True), GARCH),
    "ewma": (vp.EWMA(), {}),
    "rolling": (vp.RollingWindow(4), {}),
    "component": (
        Component(),
        {"omega": 0.01, "alpha": 0.1, "beta": 0.7, "phi": 0.03, "rho": 0.98},
    ),
    "own": (Custom("shifted"), GARCH),
}


@pytest.fixture(scope="module")
def garch():
    return vp.filter(vp.GARCH(), GARCH, Y)


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms_agree_with_simulation(name):
    path = vp.filter(*CLOSED_FORMS[name], Y)
    exact = path.forecast(8, method="analytic")
    simulated = path.forecast(8, method="simulation", paths=200_000)
    assert exact.variance[1] == simulated.variance[1]
    assert (abs(exact.variance - simulated.variance) <= 4 * simulated.mc_error).all()
    assert (simulated.mc_error < 0.005 * exact.variance).all()


@pytest.mark.parametrize(
    "model", [vp.APARCH(power=1.5), vp.LogGARCH(), Custom("capped")], ids=["aparch", "log", "cap"]
)
def test_simulation_serves_where_no_closed_form_holds(model):
    params = GARCH if isinstance(model, Custom) else GJR | {"beta": 0.7}
    path = vp.filter(model, params, Y)
    ahead = path.forecast(2, paths=100_000)
    assert ahead.method == "simulation"
    # The second variance is a function of one shock, so the filter itself can be integrated.
    nodes = stats.norm.ppf((np.arange(400) + 0.5) / 400)
    tomorrow = Y.index[-1:] + pd.Timedelta(days=1)
    later = [path.update(pd.Series(z * ahead.volatility[1], tomorrow)) for z in nodes]
    integral = np.mean([result.forecast().variance[1] for result in later])
    assert ahead.variance[2] == pytest.approx(integral, abs=4 * ahead.mc_error[2] + 5e-4)
    with pytest.raises(vp.ModelError, match="no closed form"):
        path.forecast(2, method="analytic")


def test_agrees_with_arch_at_equal_parameters():
    theirs = arch_model(Y, mean="AR", lags=2, p=1, o=1, q=1)
    theirs = theirs.fix([0.02, 0.3, -0.2, 0.05, 0.04, 0.16, 0.8]).forecast(horizon=12)
    model = vp.Model(vp.GJR(), mean=vp.ARMA(ar=2))
    ours = vp.filter(model, GJR | {"mu": 0.02, "ar": [0.3, -0.2]}, Y).forecast(12)
    assert ours.origin == theirs.mean.index[-1]
    np.testing.assert_allclose(ours.mean, theirs.mean.iloc[-1], rtol=1e-10)
    np.testing.assert_allclose(ours.variance, theirs.residual_variance.iloc[-1], rtol=1e-9)
    np.testing.assert_allclose(ours.return_variance, theirs.variance.iloc[-1], rtol=1e-9)


def test_egarch_gives_the_mean_of_the_variance_not_of_its_logarithm():
    ahead = vp.filter(vp.EGARCH(), EGARCH, Y).forecast(3).variance

    def factor(weight):
        def integrand(z):
            return np.exp(weight * (-0.1 * z + 0.3 * abs(z))) * stats.norm.pdf(z)

        return integrate.quad(integrand, -15, 15, points=[0])[0]

    expected = np.exp(-0.3 * 1.9) * ahead[1] ** 0.81 * factor(1) * factor(0.9)
    assert ahead[3] == pytest.approx(expected, rel=1e-9)


def test_an_infinite_expectation_is_said_and_quantiles_remain():
    path = vp.filter(vp.Model(vp.EGARCH(), shocks=vp.StudentT()), EGARCH | {"nu": 8}, Y)
    for method in (None, "simulation"):
        ahead = path.forecast(3, method=method)
        assert np.isinf(ahead.variance).tolist() == [False, True, True]
        assert np.isinf(ahead.expected_shortfall()).tolist() == [False, True, True]
        assert "infinite from step 2" in ahead.notes[0]
        assert np.isfinite([ahead.variance_quantile(0.9), ahead.value_at_risk()]).all()
    assert np.isfinite(path.forecast(3, method="bootstrap").variance).all()
    # E |z|^(2 alpha) is infinite at alpha = -1/2, where the pole at zero wins.
    pole = vp.filter(vp.LogGARCH(), GJR | {"alpha_neg": -0.6, "beta": 0.5}, Y)
    assert np.isinf(pole.forecast(2).variance[2])


@pytest.mark.parametrize("in_mean", [None, "volatility"])
def test_moments_of_returns_agree_with_a_plain_loop(in_mean):
    premium, count = 0.4 * bool(in_mean), 100_000
    params = GARCH | {"mu": 0.1, "ar": 0.5, "ma": 0.3} | ({"premium": premium} if in_mean else {})
    path = vp.filter(vp.Model(vp.GARCH(), mean=vp.ARMA(ar=1, ma=1, in_mean=in_mean)), params, Y)
    y, e, h, paths = Y.iloc[-1], path.residuals.iloc[-1], path.volatility.iloc[-1] ** 2, []
    for z in np.random.default_rng(1).standard_normal((5, count)):
        h = 0.05 + 0.1 * e**2 + 0.8 * h
        y, e = 0.1 + 0.5 * y + 0.3 * e + premium * h**0.5 + z * h**0.5, z * h**0.5
        paths.append(y)
    ahead, paths = path.forecast(5, paths=count), np.array(paths)
    sums = paths.cumsum(axis=0)
    squares = [(part - part.mean(axis=1, keepdims=True)) ** 2 for part in (paths, sums)]
    below = sums < -ahead.value_at_risk(0.05, cumulative=True).to_numpy()[:, None]
    ours = [ahead.mean, ahead.return_variance, ahead.cumulative_variance, 0.05]
    for value, draws in zip(ours, [paths, *squares, below], strict=True):
        assert (abs(value - draws.mean(axis=1)) < 4 * draws.std(axis=1) * (2 / count) ** 0.5).all()


def test_first_step_risk_is_exact_and_positive_for_losses(garch):
    ahead = garch.forecast(2)
    scale = np.sqrt(0.05 + 0.1 * Y.iloc[-1] ** 2 + 0.8 * garch.volatility.iloc[-1] ** 2)
    assert ahead.value_at_risk(0.025)[1] == pytest.approx(1.959964 * scale)
    assert ahead.expected_shortfall(0.025)[1] == pytest.approx(2.337803 * scale)
    assert ahead.interval().loc[1].tolist() == pytest.approx([-1.959964 * scale, 1.959964 * scale])
    ahead = garch.forecast(2, paths=200_000)  # So many need no further ones.
    worst = -ahead.simulated_returns.sum().nsmallest(5000).mean()
    assert ahead.expected_shortfall(0.025, cumulative=True)[2] == pytest.approx(worst)


def test_bootstrap_resamples_the_residuals(garch):
    ahead, z = garch.forecast(2, method="bootstrap"), garch.std_residuals
    z = z.mask(z != 0, z - z[z != 0].mean())
    z /= z.std(ddof=0)
    drawn = ahead.simulated_returns.loc[1].to_numpy() / ahead.volatility[1]
    assert np.abs(drawn[:500, None] - z.to_numpy()).min(axis=1).max() < 1e-12
    quantile = np.quantile(z, 0.05, method="weibull")
    assert ahead.value_at_risk(0.05)[1] == pytest.approx(-quantile * ahead.volatility[1])
    expected = 0.05 + (0.1 * np.mean(z**2) + 0.8) * ahead.variance[1]
    assert ahead.variance[2] == pytest.approx(expected, abs=4 * ahead.mc_error[2])


def test_draws_of_parameters_give_the_mixture():
    model = vp.Model(vp.GARCH(), mean=vp.Constant(), shocks=vp.StudentT())
    draws = [GARCH | {"mu": -0.5, "nu": 6.0}, GARCH | {"mu": 0.5, "nu": 30.0, "omega": 0.3}]
    paths = [vp.filter(model, params, Y) for params in draws]
    theta, parts = np.array([path.params for path in paths]), [p.forecast(4) for p in paths]
    origin = Origin.of(paths[0]._likelihood, theta)
    mixed = vp.Forecast(outlook(origin, 4, None, None, 200_000, 0, None), ("y",))
    np.testing.assert_allclose(mixed.variance, (parts[0].variance + parts[1].variance) / 2)
    spread = 0.25 * np.arange(1, 5) ** 2
    np.testing.assert_allclose(mixed.cumulative_variance, mixed.variance.cumsum() + spread)

    laws = [
        stats.t(p["nu"], p["mu"], part.volatility[1] * np.sqrt(1 - 2 / p["nu"]))
        for p, part in zip(draws, parts, strict=True)
    ]
    quantile = -mixed.value_at_risk(0.01)[1]
    assert np.mean([law.cdf(quantile) for law in laws]) == pytest.approx(0.01)
    tail = np.mean([law.expect(ub=quantile) for law in laws]) / 0.01
    assert mixed.expected_shortfall(0.01)[1] == pytest.approx(-tail)
    squares = mixed.simulated_returns.loc[4] ** 2
    assert mixed.return_variance[4] == pytest.approx(squares.mean(), abs=4 * squares.sem())


class TestCovariates:
    X = pd.DataFrame({"rv": Y**2})
    MODEL, PARAMS = vp.Model(vp.GARCH(), covariates={"rv": [1, 2]}), GARCH | {"pi": [0.2, 0.1]}

    def by_hand(self, path, future):
        rv = [*self.X["rv"].iloc[-2:], *future]
        square, h, steps = Y.iloc[-1] ** 2, path.volatility.iloc[-1] ** 2, []
        for before, latest in itertools.pairwise(rv):
            square = h = 0.05 + 0.1 * square + 0.8 * h + 0.2 * latest + 0.1 * before
            steps.append(h)
        return steps

    def test_observed_rows_then_a_path_or_a_rule(self):
        path, rv = vp.filter(self.MODEL, self.PARAMS, Y, self.X), self.X["rv"]
        dated = pd.concat(
            [rv, pd.Series([1.0, 2.0, 9.0], pd.bdate_range(rv.index[-1], periods=4)[1:])]
        )
        cases = [
            (None, []),
            ({"rv": [1.0, 2.0]}, [1, 2]),
            (pd.DataFrame({"rv": [1.0, 2.0, 9.0]}), [1, 2]),
            (dated.to_frame("rv"), [1, 2]),
            ({"rv": 3}, [3, 3]),
            ("last", [rv.iloc[-1]] * 2),
            ({"rv": "mean"}, [rv.mean()] * 2),
        ]
        for x, future in cases:
            ahead = path.forecast(len(future) + 1, x)
            np.testing.assert_allclose(ahead.variance, self.by_hand(path, future))
        assert "held at its mean" in ahead.notes[0]

    @pytest.mark.parametrize(
        ("x", "message"),
        [
            (None, "'rv' .* for steps 1 to 4, where it is missing"),
            ({"rv": [1, 2]}, "steps 3, 4,"),
            (X, "steps 1 to 4"),
            (X.to_numpy(), "at most one value for each step"),
            ({"vr": "last"}, "Did you mean 'rv'"),
            ("median", "Unknown rule"),
            ({"rv": -1}, "negative"),
            ({"rv": np.inf}, "infinite"),
        ],
    )
    def test_what_is_missing_or_wrong_is_named(self, x, message):
        with pytest.raises(vp.VolpmError, match=message):
            vp.filter(self.MODEL, self.PARAMS, Y, self.X).forecast(5, x)

    def test_the_origins_own_row_may_come_late(self):
        late = vp.filter(self.MODEL, self.PARAMS, Y, self.X.iloc[:-1])
        with pytest.raises(vp.DataError, match="for the origin"):
            late.forecast()
        assert late.forecast(1, self.X).variance[1] == pytest.approx(self.by_hand(late, [])[0])


def test_seeds_repeat_and_results_cannot_be_changed(garch):
    ahead = garch.forecast(3, seed=np.random.default_rng(1))
    first = ahead.value_at_risk()
    assert first.equals(garch.forecast(3, seed=np.random.default_rng(1)).value_at_risk())
    assert not first.equals(garch.forecast(3, seed=2).value_at_risk())
    variance = ahead.variance
    variance[:] = 0
    assert (ahead.variance > 0).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda path: path.forecast(0), "horizon"),
        (lambda path: path.forecast(2, method="simulate"), "Did you mean 'simulation'"),
        (lambda path: path.forecast(2, "last"), "no covariates"),
        (lambda path: path.forecast(2, seed=-1), "seed"),
        (lambda path: path.forecast().value_at_risk(0.99), "tail probability"),
        (lambda path: path.forecast().interval(95), "between 0 and 1"),
        (lambda path: path.forecast(2, paths=100).value_at_risk(), "too few"),
        (lambda path: path.forecast(method="bootstrap").value_at_risk(1e-4), "do not reach"),
    ],
)
def test_bad_options_are_named(garch, call, message):
    with pytest.raises(vp.ModelError, match=message):
        call(garch)


def test_the_quick_normals_are_normal_and_independent():
    z = next(normals(np.random.default_rng(0), 400_001))
    u, v = np.random.default_rng(0).random((2, 200_001))
    pairs = np.sqrt(-2 * np.log(1 - u)) * np.exp(2j * np.pi * (v - 0.5))
    np.testing.assert_allclose(z, np.append(pairs.real, pairs.imag)[:-1], atol=1e-11)
    assert stats.kstest(z, "norm").pvalue > 0.001
    assert stats.binomtest(int((abs(z) > 3.5).sum()), len(z), 2 * stats.norm.sf(3.5)).pvalue > 0.001
    assert stats.pearsonr(z[:200_000] ** 2, z[200_001:] ** 2).pvalue > 0.001
