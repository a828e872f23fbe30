"""The log density and its gradients, against QML, the plain scan, NumPy loops and PyMC's own."""

import pickle

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan
from scipy import stats

import volpm as vp
from tests import oracles
from tests.bayes.cases import CASES, EGARCH, GARCH, POWER, RV, Y, covariates


def density(model, params, y, x=None, **options):
    return pm.logp(vp.Process.dist(model, params, x, shape=np.shape(y), **options), y)


def symbolic(name, compiled=True, start="sample"):
    """A vector of the parameters, the returns and the covariate; its value; and their graph."""
    model, params, _ = CASES[name]
    point = np.concatenate([list(params.values()), Y, RV])
    vector, size = pt.vector(shape=point.shape), len(params)
    given = {label: vector[k] for k, label in enumerate(params)}
    y, x = vector[size : size + len(Y)], covariates(model, vector[size + len(Y) :])
    return vector, point, vp.graph(model, given, y, x, start=start, compiled=compiled)


def mixture(graph):
    weights = np.random.default_rng(0).standard_normal((3, len(Y)))
    paths = (graph.volatility, graph.residuals, graph.loglik)
    return sum((path * w).sum() for path, w in zip(paths, weights, strict=True))


def check_gradient(vector, point, cost, size):
    value, gradient = (pytensor.function([vector], f) for f in (cost, pt.grad(cost, vector)))
    # Every parameter, then the ends and the middle of the returns and of the covariate.
    at = [*range(size + 4), *(size + np.array([127, 128, 298, 299, 300, 301, 450, 598, 599]))]

    def moved(values):
        full = point.copy()
        full[at] = values
        return value(full)

    # Richardson's extrapolation: near a unit root the third derivative is large.
    fine, coarse = (oracles.jacobian(moved, point[at], step) for step in (1e-5, 2e-5))
    expected = (4 * fine - coarse) / 3
    np.testing.assert_allclose(gradient(point)[at], expected, rtol=1e-5, atol=2e-5)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.long
def test_density_is_the_qml_likelihood_and_the_plain_scan(name):
    model, params, loop = CASES[name]
    x = covariates(model)
    filtered = vp.filter(model, params, Y, x)
    assert density(model, params, Y, x).eval() == pytest.approx(filtered.loglik, rel=1e-12)
    outputs = []
    for compiled in (True, False):
        vector, point, graph = symbolic(name, compiled)
        tensors = [graph.volatility, graph.loglik] + [graph.residuals] * compiled
        outputs.append(pytensor.function([vector], tensors)(point))
    np.testing.assert_allclose(outputs[0][:2], outputs[1], rtol=1e-10)
    np.testing.assert_allclose(outputs[0][::2], [filtered.volatility, filtered.residuals], 1e-10)
    if loop is not None:
        variance, e = oracles.run(loop, params, Y, x, model.mean.in_mean)
        terms = oracles.loglik_terms(type(model.shocks).__name__, params, variance, e)
        np.testing.assert_allclose(outputs[0][1], terms, rtol=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_gradients_by_parameters_returns_and_covariates(name):
    vector, point, graph = symbolic(name)
    cost = graph.logp + (mixture(graph) if name in ("gjr-x", "egarch") else 0)
    check_gradient(vector, point, cost, len(CASES[name][1]))


def test_gradient_by_the_first_variance():
    first = pt.dscalar()
    cost = density(vp.GARCH(), GARCH, Y, start=first)
    expected = oracles.jacobian(
        lambda v: vp.filter(vp.GARCH(), GARCH, Y, start=v[0]).loglik, np.array([0.7])
    )
    assert pt.grad(cost, first).eval({first: 0.7}) == pytest.approx(expected[0], rel=1e-5)


@pytest.mark.parametrize("name", ["logp", pytest.param("loglik", marks=pytest.mark.slow)])
@pytest.mark.long
def test_second_derivatives_run_through_the_scan(name):
    beta = pt.dscalar()
    graph = vp.graph(vp.GARCH(), GARCH | {"beta[1]": beta}, Y[:30], start=1.0)
    slope = pt.grad(getattr(graph, name).sum(), beta)
    expected = oracles.jacobian(lambda v: slope.eval({beta: v[0]}), np.array([0.8]))
    assert pt.grad(slope, beta).eval({beta: 0.8}) == pytest.approx(expected[0], rel=1e-6)


def test_garch11_of_pymc():
    theirs = pm.GARCH11.dist(0.1, 0.1, 0.8, initial_vol=0.7, shape=len(Y))
    ours = density(vp.GARCH(), GARCH, Y, start=0.49)
    assert ours.eval() == pytest.approx(pm.logp(theirs, Y).eval(), rel=1e-7)


@pytest.mark.long
def test_numba_agrees_with_python_and_survives_pickling():
    vector, point, graph = symbolic("gjr-x")
    cost = graph.logp + graph.volatility.sum()
    outputs = [cost, pt.grad(cost, vector)]
    compiled = pytensor.function([vector], outputs, mode="NUMBA")
    copied = pickle.loads(cloudpickle.dumps(pytensor.function([vector], outputs)))
    for ours, expected in zip(compiled(point), copied(point), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-10)


@pytest.mark.parametrize("name", ["garch", "tarch", "aparch", "egarch"])
@pytest.mark.long
def test_jax_gives_the_same_density(name):
    pytest.importorskip("jax")
    vector, point, graph = symbolic(name)
    outputs = [graph.logp, pt.grad(graph.logp, vector), pt.grad(mixture(graph), vector)]
    with_jax = pytensor.function([vector], outputs, mode="JAX")(point)
    for ours, expected in zip(with_jax, pytensor.function([vector], outputs)(point), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-7, atol=1e-9)


def test_jax_differentiates_a_batched_model():
    jax = pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_logp

    with pm.Model() as model:
        beta = pm.Uniform("beta[1]", shape=2)
        vp.Process("y", vp.GARCH(), GARCH | {"beta[1]": beta}, observed=Y.reshape(2, -1))
    point = model.initial_point()
    value, (gradient,) = jax.value_and_grad(get_jaxified_logp(model))(list(point.values()))
    assert float(value) == pytest.approx(model.compile_logp()(point))
    np.testing.assert_allclose(gradient, model.compile_dlogp()(point))


def test_the_scan_is_reachable():
    def ops(outputs):
        return [item.owner.op for item in ancestors(outputs) if item.owner]

    (loop,) = (op for op in ops([symbolic("garch")[2].loglik]) if hasattr(op, "inner_outputs"))
    assert any(isinstance(op, Scan) for op in ops(loop.inner_outputs))
    assert any(isinstance(op, Scan) for op in ops([symbolic("garch", False)[2].loglik]))


@pytest.fixture(scope="module")
def garch_density():
    from volpm.bayes.evaluating import interpreted

    theta = pt.vector(shape=(3,))
    value = density(vp.GARCH(), dict(zip(GARCH, theta, strict=True)), Y)
    return interpreted([theta], [value, pt.grad(value, theta)])


@given(st.lists(st.floats() | st.floats(0, 1), min_size=3, max_size=3))
def test_never_nan(garch_density, theta):
    value, gradient = garch_density(theta)
    assert not np.isnan(value)
    if not (0 < theta[0] < np.inf and 0 <= theta[1] < np.inf and 0 <= theta[2] < 1):
        assert value == -np.inf
        assert not gradient.any()


@pytest.mark.parametrize(
    ("name", "change", "inside"),
    [
        ("garch", {"alpha[1]": 0.0}, True),
        ("garch", {"alpha[1]": 0.5}, True),
        ("garch", {"alpha[1]": -1e-4}, False),
        ("garch", {"omega": 0.0}, False),
        ("garch", {"beta[1]": 1.0}, False),
        ("log", {"nu": 1.5}, False),
        ("egarch", {"gamma[1]": -0.15}, True),
        ("egarch", {"gamma[1]": -0.16}, False),
        ("egarch", {"beta[1]": 0.995}, False),
        ("own", {"rho": 0.7}, False),
    ],
)
def test_parameter_space(name, change, inside):
    model, params, _ = CASES[name]
    value = density(model, params | change, Y).eval()
    assert np.isfinite(value) if inside else value == -np.inf


def test_a_batch_is_its_series_one_by_one():
    y, rv = Y.reshape(2, 3, 50), RV.reshape(2, 3, 50)[0]
    betas, omegas = pt.vector(shape=(3,)), np.array([[0.1], [0.2]])
    point = np.array([0.6, 0.7, 0.8])
    params = CASES["gjr-x"][1]

    def one_by_one(values):
        def one(i, j):
            own = params | {"omega": omegas[i, 0], "beta[1]": values[j]}
            return vp.filter(vp.GJR(), own, y[i, j], {"rv": rv[j]}).loglik

        return np.array([[one(i, j) for j in range(3)] for i in range(2)])

    value = density(vp.GJR(), params | {"omega": omegas, "beta[1]": betas}, y, {"rv": rv})
    np.testing.assert_allclose(value.eval({betas: point}), one_by_one(point))
    gradient = pt.grad(value.sum(), betas).eval({betas: point})
    np.testing.assert_allclose(gradient, oracles.jacobian(one_by_one, point).sum((0, 1)), 1e-5)


def test_blocks_with_lags_backcast_and_skip():
    model = vp.Model(vp.GARCH(arch=[1, 3]), mean=vp.ARMA(ar=2))
    params = {"mu": 0.1, "ar": [0.2, -0.1], "omega": 0.1, "alpha": [0.05, 0.1], "beta": [0.7]}
    with pm.Model() as built:
        vp.Process("y", model, params, start="backcast", skip=5, observed=Y)
    expected = vp.filter(model, params, Y, start="backcast", skip=5).loglik
    assert built.compile_logp()({}) == pytest.approx(expected)


def test_covariates_align_by_date():
    x = pd.DataFrame({"rv": RV}, pd.bdate_range("2020", periods=300))
    y, params = pd.Series(Y, x.index)[10:], CASES["gjr-x"][1]
    with pm.Model() as built:
        vp.Process("y", vp.GJR(), params, x=x, observed=y)
    assert built.compile_logp()({}) == pytest.approx(vp.filter(vp.GJR(), params, y, x).loglik)


def test_new_data_of_another_length():
    params = CASES["gjr-x"][1]
    with pm.Model(coords={"t": range(300)}) as built:
        y, rv = pm.Data("values", Y, dims="t"), pm.Data("rv", RV, dims="t")
        vp.Process("y", vp.GJR(), params, x={"rv": rv}, observed=y, dims="t")
        logp = built.compile_logp()
        pm.set_data({"values": Y[:90], "rv": RV[:90]}, coords={"t": range(90)})
    assert logp({}) == pytest.approx(vp.filter(vp.GJR(), params, Y[:90], {"rv": RV[:90]}).loglik)
    assert pm.draw(built["y"]).shape == (90,)


def test_a_mean_and_a_latent_covariate_get_their_gradients():
    params = CASES["gjr-x"][1]
    with pm.Model() as built:
        slope, level = pm.Flat("slope"), pm.Flat("level")
        vp.Process("y", vp.GJR(), params, x={"rv": RV**level}, mean=slope * RV, observed=Y)

    def loglik(v):
        return vp.filter(vp.GJR(), params, Y - v[0] * RV, {"rv": RV ** v[1]}).loglik

    point = {"slope": 0.2, "level": 1.3}
    assert built.compile_logp()(point) == pytest.approx(loglik([0.2, 1.3]))
    expected = oracles.jacobian(loglik, np.array([0.2, 1.3]))
    np.testing.assert_allclose(built.compile_dlogp()(point), expected, rtol=1e-5)


def test_draws_run_the_recursion():
    model = vp.Model(vp.GJR(), shocks=vp.StudentT())
    params = POWER | {"omega": np.array([0.1, 2.0]), "nu": 6.0}
    dist = vp.Process.dist(model, params, start=1.5, mean=3.0, shape=(2, 4000))
    paths = pm.draw(dist, random_seed=1)
    np.testing.assert_array_equal(paths, pm.draw(dist, random_seed=1))

    for path, omega in zip(paths, params["omega"], strict=True):
        z = vp.filter(model, params | {"omega": omega}, path - 3, start=1.5).std_residuals
        assert stats.kstest(z, stats.t(6, scale=np.sqrt(4 / 6)).cdf).pvalue > 0.001
        assert abs((z.abs()).autocorr()) < 4 / np.sqrt(4000) < pd.Series(path - 3).abs().autocorr()


def test_predictive_draws_have_the_dims_and_the_units_of_the_data():
    frame = pd.DataFrame(Y.reshape(-1, 2) * [1, 100], pd.bdate_range("2020", periods=150), [*"ab"])
    with pm.Model(coords={"series": frame.columns, "date": frame.index}):
        decay = pm.Uniform("decay", 0.98, 0.99, dims="series")
        vp.Process("y", vp.EWMA(None), {"decay": decay}, observed=frame, dims=("series", "date"))
        prior = pm.sample_prior_predictive(400, random_seed=1)
        draws = pm.sample_posterior_predictive(prior.prior, random_seed=1, progressbar=False)
    for paths in (prior.prior_predictive["y"], draws.posterior_predictive["y"]):
        assert paths.dims == ("chain", "draw", "series", "date")
        first = paths.isel(date=0).var(("chain", "draw"))
        np.testing.assert_allclose(first, frame.var(), rtol=4 * np.sqrt(2 / 400))


def test_a_latent_series_starts_with_a_finite_density_and_has_a_gradient():
    with pm.Model() as built:
        vp.Process("path", vp.GARCH(), GARCH, start=1.0, shape=20)
    assert np.isfinite(built.compile_logp()(built.initial_point()))
    expected = oracles.jacobian(lambda y: vp.filter(vp.GARCH(), GARCH, y, start=1.0).loglik, Y[:20])
    np.testing.assert_allclose(built.compile_dlogp()({"path": Y[:20]}), expected, 1e-4, 1e-6)


GAP = np.where(np.arange(300) == 7, np.nan, Y)
DATED = pd.bdate_range("2020", periods=300)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"params": {"omega": 0.1, "alpha": 0.1}}, r"lacks beta\[1\]"),
        ({"params": GARCH | {"alhpa": 0.1}}, "Did you mean 'alpha'"),
        ({"params": GARCH | {"alpha": 0.1}}, "by label and by block"),
        ({"params": GARCH | {"omega": [0.1, 0.2]}}, r"'omega'\] has the shape \(2,\)"),
        ({"params": {"omega": 0.1, "alpha": [0.1, 0.2], "beta": 0.5}}, r"'alpha'\] has the shape"),
        ({"params": GARCH | {"omega": "big"}}, "'omega'.* must be a number"),
        ({"params": [0.1, 0.1, 0.8]}, "must map labels"),
        ({"observed": GAP * np.nan}, r"missing \(NaN\) at position 0"),
        ({"observed": np.nan_to_num(GAP, nan=np.inf)}, "infinite at position 7"),
        (
            {"observed": pd.DataFrame({"a": Y, "b": GAP}, DATED).fillna(np.inf)},
            "01-10 of series 'b'",
        ),
        ({"observed": Y.reshape(-1, 3)}, "Transpose"),
        ({"observed": None}, "time axis"),
        ({"shape": 200}, "Make them agree"),
        ({"x": {"rv": -RV}}, "'rv' is negative"),
        ({"x": {"rv": pt.as_tensor(RV[1:])}}, "'rv' has the shape"),
        ({"x": {"rv": pytensor.shared(GAP**2)}}, "'rv' is missing"),
        ({"mean": RV[1:]}, "mean has the shape"),
        ({"start": -1.0}, "start must be"),
        ({"start": "backcast", "mean": RV}, "backcast"),
    ],
)
def test_errors_name_their_cause_when_the_model_is_built(options, message):
    with pm.Model(), pytest.raises(vp.VolpmError, match=message):
        vp.Process("y", vp.GARCH(), **{"params": GARCH, "observed": Y} | options)


def test_errors_in_random_variables_and_data():
    with pm.Model(coords={"three": range(3)}):
        wide = pm.HalfNormal("wide", dims="three")
        with pytest.raises(vp.ModelError, match=r"'omega'\] has the shape \(3,\)"):
            vp.Process(
                "a", vp.EGARCH(invertible=True), EGARCH | {"omega": wide}, observed=Y.reshape(2, -1)
            )
        with pytest.raises(vp.ModelError, match="mean="):
            vp.Process("b", vp.GARCH(), GARCH, observed=Y - wide[0])
        with pytest.raises(vp.DataError, match="position 7"):
            vp.Process("c", vp.GARCH(), GARCH, observed=pytensor.shared(GAP))
