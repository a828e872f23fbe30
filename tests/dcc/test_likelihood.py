"""The paths, the likelihood and its gradient, against plain loops and against rmgarch."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import volpm as vp
from tests import oracles
from tests.dcc import oracle
from volpm.models.multivariate.dynamic.entries import Entries
from volpm.models.multivariate.dynamic.full import Full
from volpm.models.multivariate.dynamic.pairs import Composite, Ring
from volpm.models.multivariate.dynamic.shrinkage import shrunk

EACH = pytest.mark.parametrize("model", oracle.MODELS.values(), ids=oracle.MODELS)


def covariances(fit):
    if fit.model.form.tied:
        return oracle.bekk(fit.returns.to_numpy(), fit.params)
    s = np.vstack([fit.volatility, fit.forecast().volatility])
    rho = oracle.correlations(fit.std_residuals.to_numpy(), fit.params, fit.model.form.corrected)
    return rho * s[:, :, None] * s[:, None, :]


@EACH
def test_against_a_loop_over_matrices(model):
    fit = vp.fit(model, oracle.sample(model, 700))
    h, nu = covariances(fit), fit.params.get("dcc_nu")
    assert fit.converged
    assert fit.loglik == pytest.approx(oracle.loglik(fit.residuals.to_numpy(), h, nu), rel=1e-10)
    for row in (0, 1, 699):
        assert_allclose(fit.covariance_at(row), h[row], 1e-9)
    assert_allclose(
        fit.correlation_between("y1", "y3"), [oracle.scaled(m)[0, 2] for m in h[:-1]], 1e-8
    )
    ahead, w = fit.forecast(tails="law"), np.array([0.5, -0.2, 0.7])
    assert_allclose(ahead.covariance(), h[-1], 1e-9)
    law = stats.norm if nu is None else stats.t(nu, scale=np.sqrt((nu - 2) / nu))
    assert ahead.portfolio(w).value_at_risk()[1] == pytest.approx(
        -law.ppf(0.01) * np.sqrt(w @ h[-1] @ w)
    )
    assert_allclose(fit.pit, law.cdf(fit.std_residuals), atol=1e-9)
    least = ahead.minimum_variance().to_numpy()
    assert (least.sum(), np.ptp(h[-1] @ least)) == pytest.approx((1, 0), abs=1e-9)
    assert ahead.hedge_ratios().loc["y1", "y2"] == pytest.approx(h[-1][0, 1] / h[-1][1, 1])


@EACH
@pytest.mark.parametrize(
    ("kind", "entries"), [(Full, Entries(3)), (Composite, Ring(np.eye(3)))], ids=["full", "pairs"]
)
def test_gradients_against_differences(model, kind, entries, monkeypatch):
    monkeypatch.setattr("volpm.models.multivariate.dynamic.sweep.ENTRIES", 1)
    z, form = np.random.default_rng(0).standard_normal((3, 300)), model.form
    point = np.array([0.05, 0.9, 0.03, 7.0])[form.used]
    move = np.random.default_rng(1).normal(size=z.shape)

    def total(at, shocks=z, offset=0.0):
        return np.array([kind(form, entries, shocks, 100, offset).height(form.weights(at))])

    profile, slopes = kind(form, entries, z, 100, 0.0), oracles.jacobian(total, point)[0]
    found, (height, gradient) = (f(form.weights(point)) for f in (profile.pull, profile.gradient))
    assert_allclose([height, found.terms.sum()], total(point)[0], 1e-12)
    assert_allclose([gradient[form.used], found.weights[form.used]], [slopes, slopes], 1e-5)
    along = (total(point, z + 1e-6 * move) - total(point, z - 1e-6 * move)) / 2e-6
    assert_allclose(np.sum(profile.pull(form.weights(point), True).z * move), along, 1e-5)
    shift = 1e-6 * (1 - np.eye(3))
    along = (total(point, z, shift) - total(point, z, -shift)) / 2e-6
    assert_allclose(found.target[3:].sum(), along, 1e-5)


@EACH
@pytest.mark.parametrize(("width", "count"), [(2, 1), (11, 55), (12, 60), (30, 60), (70, 70)])
def test_the_pairs_add_up_to_their_full_likelihoods(model, width, count):
    z = np.random.default_rng(width).standard_normal((width, 60)) + np.linspace(-1, 1, 60)
    z, form = z / np.sqrt(np.mean(z**2, axis=1, keepdims=True)), model.form
    ring, p = Ring(z @ z.T), form.weights(np.array([0.05, 0.9, 0.03, 7.0])[form.used])
    pairs = list(zip(*ring.pairs, strict=True))
    assert len({frozenset(pair) for pair in pairs}) == len(pairs) == count
    assert (np.bincount(np.ravel(pairs)) == 2 * count // width).all()
    each = [Full(form, Entries(2), z[list(pair)], 3, 0.0).height(p) for pair in pairs]
    assert Composite(form, ring, z, 3, 0.0).height(p) == pytest.approx(np.mean(each) * width / 2)


def test_the_composite_likelihood_is_that_of_the_pairs():
    y = oracle.sample(vp.DCC())
    fit = vp.fit(vp.DCC(), y, estimator="composite")
    z = fit.std_residuals.to_numpy()

    def total(point):
        rho = oracle.correlations(z, {"dcc_a": point[0], "dcc_b": point[1]})[:-1]
        i, j = np.triu_indices(3, 1)
        r, left, right = rho[:, i, j], z[:, i], z[:, j]
        return -np.sum(np.log(1 - r**2) + (left**2 + right**2 - 2 * r * left * right) / (1 - r**2))[
            None
        ]

    slopes = oracles.jacobian(total, fit.params[-2:].to_numpy())[0]
    assert fit.estimator == "composite"
    assert "composite" in fit.summary()
    assert_allclose(slopes * fit.std_errors[-2:], 0, atol=2e-2)


def test_without_news_it_is_the_constant_model():
    y = oracle.sample(vp.DCC())
    still, constant = (
        vp.fit(vp.DCC(), y, fixed={"dcc_a": 0, "dcc_b": 0}),
        vp.fit(vp.CCC(diagonal=True), y),
    )
    assert (still.loglik, still.aic) == pytest.approx((constant.loglik, constant.aic))
    assert_allclose(still.correlation_at(9), constant.correlation_at(9))


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.permutations(range(45)), st.sampled_from([0.01, 100.0]))
def test_the_order_and_the_units_do_not_matter(order, unit):
    y = oracle.sample(vp.DCC(series=[*map(str, range(45))]), 500, rho=0.3)
    one, other = vp.fit(vp.DCC(), y), vp.fit(vp.DCC(), unit * y.to_numpy()[:, order])
    assert (one.estimator, one.model.shrink) == ("composite", True)
    assert_allclose(other.params[-2:], one.params[-2:], 1e-5)
    assert_allclose(
        other.correlation_at(400), one.correlation_at(400).iloc[order, order], atol=1e-5
    )


@pytest.mark.parametrize("periods", [50, 100, 300])
def test_shrinkage_comes_near_the_best_with_those_eigenvectors(periods):
    true = np.repeat([1.0, 3.0, 10.0], [20, 40, 40])
    x = np.random.default_rng(0).standard_normal((periods, 100)) * np.sqrt(true)
    plain = x.T @ x / periods
    vectors = np.linalg.eigh(plain)[1]
    best = vectors * (true @ vectors**2) @ vectors.T
    losses = [np.sum((m - np.diag(true)) ** 2) for m in (plain, shrunk(plain, periods), best)]
    assert losses[0] - losses[1] > 0.9 * (losses[0] - losses[2])
    assert np.linalg.eigvalsh(shrunk(plain, periods))[0] > 0.01


def test_more_series_than_periods_in_little_memory():
    y = oracle.sample(vp.DCC(series=[*map(str, range(300))]), 250, rho=0.3)
    tracemalloc.start()
    fit = vp.fit(vp.DCC(), y)
    errors, h = fit.std_errors, fit.forecast().covariance()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 250 * 300**2 / 4
    assert len(errors) == 3 * 300 + 2
    assert np.linalg.eigvalsh(h)[0] > 0
    with pytest.raises(vp.DataError, match="shrink=True"):
        vp.fit(vp.DCC(), y, shrink=False)


@pytest.mark.parametrize("name", ["dcc_norm_5", "dcc_t_5", "adcc_norm_5", "dcc_norm_30"])
def test_rmgarch(name, shared):
    """At its margins, which it holds below a persistence of 0.999. Its target is centred, and its
    first Q is (1 - a) times that.
    """
    records = json.loads((shared / "peers.json").read_text())["records"]
    peer, own = records[f"rmgarch_{name}"], records["rmgarch_dcc_norm_30"]["margins"]
    y = 100 * pd.read_csv(shared / "data" / "dji30.csv", index_col=0)[peer["series"]]
    margin, law = (
        vp.Model(vp.GARCH(), mean=vp.Constant()),
        vp.StudentT() if "_t_" in name else vp.Normal(),
    )
    held = {n.rstrip("1"): {c: own[c][n] for c in y} for n in ("mu", "omega", "alpha1", "beta1")}
    fit = vp.fit(vp.DCC(margin, asymmetric="adcc" in name, shocks=law), y, fixed=held)
    found, errors = (each.filter(like="dcc").to_numpy() for each in (fit.params, fit.std_errors))
    print(name, found, fit.loglik - peer["loglik_with_zero_presample_numpy"], errors)
    # Its asymmetric term is not centred on the mean of n n'.
    assert (
        abs(found - [*peer["params"].values()]) < (0.5 if "adcc" in name else 0.1) * errors
    ).all()
    assert fit.loglik > peer["loglik_with_zero_presample_numpy"] - 0.03 * len(y.columns)
    for step, expected in peer["correlation_forecast"].items():
        rho = fit.forecast(10).correlation(int(step)).to_numpy()
        ours = rho[0, 1:] if "30" in name else rho[np.triu_indices(5, 1)]
        assert_allclose(
            ours,
            expected["first_row"] if "30" in name else expected,
            atol=0.01 if "adcc" in name else 1e-3,
        )


def test_errors_pass_through_the_margins_and_the_target():
    """The stacked sandwich of two series, with every slope a difference of a plain loop."""
    model = vp.DCC()
    y = oracle.sample(model, 800, rho=np.array([[1, 0.8], [0.8, 1]]))
    fit, own = vp.fit(model, y), [vp.fit(vp.GARCH(), y[name]) for name in y]

    def shocks(theta):
        held = [dict(zip(own[0].params.index, row, strict=True)) for row in theta.reshape(2, 3)]
        pairs = zip(y, held, strict=True)
        return np.array([vp.fit(vp.GARCH(), y[c], fixed=p).std_residuals for c, p in pairs]).T

    def terms(z, a, b, shift=0.0):
        target = oracle.scaled(z.T @ z / len(z) + shift)
        q, rho = target, []
        for u in z:
            rho.append(q[0, 1] / np.sqrt(q[0, 0] * q[1, 1]))
            q = (1 - a - b) * target + a * np.outer(u, u) + b * q
        r = np.array(rho)
        return -(np.log(1 - r**2) + ((z**2).sum(1) - 2 * r * z.prod(1)) / (1 - r**2)) / 2, r

    def slope(f, at):
        return np.transpose([(f(at + h) - f(at - h)) / 2e-4 for h in 1e-4 * np.eye(len(at))])

    theta, point = fit.params[:6].to_numpy(), fit.params[6:].to_numpy()
    z = shocks(theta)

    def scores(z=z, at=point, shift=0.0):
        return slope(lambda p: terms(z, *p, shift)[0], at)

    margins = []
    for k in range(2):  # The default covariance takes a margin's expected curvature.
        g = slope(lambda at, k=k: -np.log(shocks(at)[:, k] ** 2), theta)[:, 3 * k : 3 * k + 3]
        margins.append((z[:, [k]] ** 2 - 1) * g @ np.linalg.inv(g.T @ g))
    margins = np.hstack(margins)
    surprises = np.c_[z**2 - 1, z.prod(1) - terms(z, *point)[1]]
    by_target = slope(
        lambda s: scores(shift=np.array([[s[0], s[2]], [s[2], s[1]]])).sum(0), np.zeros(3)
    )
    total = scores() + margins @ slope(lambda at: scores(shocks(at)).sum(0), theta).T
    total += surprises @ by_target.T * (1 - point[1]) / (1 - point.sum()) / len(z)
    influence = total @ np.linalg.inv(slope(lambda p: scores(at=p).sum(0), point))
    assert_allclose(fit.std_errors[6:], np.sqrt((influence**2).sum(0)), 3e-3)
