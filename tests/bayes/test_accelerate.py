"""An accelerated model against its own plain scans."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan

import volpm as vp
from tests import oracles
from tests.bayes import plain

Y = oracles.garch_sample(150, seed=1)
X = np.random.default_rng(1).gamma(2, 0.1, 150)


def own_garch11(shape=()):
    with pm.Model() as model:
        omega, y = pm.HalfNormal("omega", shape=shape), np.broadcast_to(Y, (*shape, 150))
        pm.GARCH11("y", omega, pm.Uniform("a", 0, 0.3), 0.7, 1.0, observed=y)
    return model


def custom():
    def logp(y, *given):
        p = [value.squeeze() for value in given]
        return pm.logp(
            pm.StudentT.dist(5, sigma=pt.sqrt(plain.joined(y, y**2, pt.as_tensor(Y.var()), p))), y
        )

    with pm.Model() as model:
        pm.CustomDist("y", *(pm.Beta(name, 2, 6) for name in plain.LABELS), logp=logp, observed=Y)
    return model


def latent():
    with pm.Model() as model:
        rho, shocks = pm.Uniform("rho"), pm.Normal("shocks", shape=150)
        h = plain.scan(lambda u, h, rho: rho * h + 0.2 * u, [shocks], [pt.zeros(())], [rho])
        pm.Normal("y", 0, pt.exp(h / 2), observed=Y)
    return model


def read_only_in_part():
    def observe(y, h):
        pm.Normal("y", 0, pt.sqrt(h[::-1]), observed=y)

    return plain.garch_x(Y, X, observe=observe)


MODELS = {form.__name__: lambda form=form: plain.garch_x(Y, X, form) for form in plain.FORMS}
MODELS |= {f.__name__: f for f in (own_garch11, custom, latent, read_only_in_part)}
MODELS["batch"] = lambda: own_garch11((3,))


def has_scan(graphs):
    return any(v.owner and isinstance(v.owner.op, Scan) for v in ancestors(graphs))


def densities(model):
    """The total, its gradient and the terms. PyMC takes seconds to derive each."""
    total = model.logp()
    return [total, *pt.grad(total, model.value_vars), *model.logp(sum=False)]


def at_a_point(model, graphs):
    generator = np.random.default_rng(0)
    point = {k: v + generator.uniform(-0.5, 0.5, v.shape) for k, v in model.initial_point().items()}
    return model.compile_fn(graphs)(point)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.long
def test_the_same_density_without_a_scan(name):
    model = MODELS[name]()
    fast = vp.accelerate(model)
    looped, scanned = densities(fast), densities(model)
    assert has_scan(scanned[:1])
    assert not has_scan([*looped, fast.dlogp(), fast.datalogp])
    for ours, theirs in zip(at_a_point(fast, looped), at_a_point(model, scanned), strict=True):
        assert_allclose(ours, theirs, 1e-9, 1e-9)


def test_a_failed_check_is_minus_infinity():
    with pm.Model() as model:
        h = plain.joined(
            *map(pt.as_tensor, (Y, X, Y.var())), [pm.Normal("omega"), *np.full(3, 0.2)]
        )
        pm.Normal("y", 0, h, observed=Y)
    assert vp.accelerate(model).compile_logp()({"omega": -3.0}) == -np.inf


def test_new_data_are_read_or_refused():
    model = plain.garch_x(Y, X)
    fast, point = vp.accelerate(model), model.initial_point()
    compiled = fast.compile_logp()
    pm.set_data({"returns": 2 * Y}, fast)
    assert compiled(point) == pytest.approx(model.compile_logp()(point))
    pm.set_data({"returns": Y[:100], "x": X[:100]}, fast)
    assert fast.compile_logp()(point) == pytest.approx(model.compile_logp()(point))
    with pytest.raises((AssertionError, ValueError)):
        compiled(point)


def test_a_scan_without_a_loop_stays_with_a_warning():
    with pm.Model() as model:
        y, beta = pt.as_tensor(Y), pm.Uniform("beta")
        h = plain.scan(lambda t, h, b: y[t] ** 2 + b * h, [pt.arange(150)], [pt.ones(())], [beta])
        pm.Normal("y", 0, h, observed=Y)
    with pytest.warns(vp.VolpmWarning, match="stays as it is"):
        assert has_scan([vp.accelerate(model).logp()])


@pytest.mark.long
def test_it_samples_and_compares_with_qml():
    y, x = oracles.garch_sample(2000, seed=2), np.random.default_rng(2).gamma(2, 0.1, 2000)
    model = plain.garch_x(y, x)
    with pytensor.config.change_flags(mode="NUMBA"):
        options = {"chains": 2, "nuts_sampler": "nutpie", "random_seed": 1, "progressbar": False}
        idata = pm.sample(500, model=vp.accelerate(model), **options)
    table = vp.compare(vp.fit_pymc(model), idata).table
    assert (abs(table["mean"] - table["estimate"]) < 2.5 * table["sd"]).all()
