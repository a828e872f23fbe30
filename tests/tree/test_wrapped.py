"""A wrapped model is itself: as a margin, and as each of two equal regimes."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import volpm as vp
from examples.component_garch import Component
from examples.realized_garch import RealizedGARCH
from tests.models.further import CASES
from tests.recursion.models import GARCH as OwnGARCH
from volpm.models.catalogue import BUILT_IN

N = 900
SLOW = pytest.mark.long


class Clipped(vp.GARCH):
    """A user's family with hooks that no built-in wrapper knows of."""

    def observations(self, y):
        return y.clip(-1, 1), ("The returns were clipped.",)

    def notes(self, params, residuals):
        return [f"The largest residual is {np.abs(residuals).max():.1f}."]


MODELS = {
    "clipped": Clipped(),
    "own recursion": OwnGARCH(),
    "egarch with heavy tails": vp.Model(vp.EGARCH(), shocks=vp.StudentT()),
    "garch": vp.GARCH(),
    "gjr with a mean": vp.Model(vp.GJR(), mean=vp.ARMA(ar=1), shocks=vp.SkewT()),
    "tarch": vp.TARCH(),
    "aparch": vp.APARCH(),
    "nagarch": vp.NAGARCH(),
    "hentschel": vp.Hentschel(),
    "log-garch": vp.LogGARCH(),
    "log-acd": vp.LogACD(symmetric=True),
    "ewma": vp.EWMA(),
    "rolling window": vp.RollingWindow(30),
    "own family": Component(),
    "own realized": RealizedGARCH(),
    **{name: case.model for name, case in CASES.items() if name != "switching"},
}
NAMES = [name if k < 3 else pytest.param(name, marks=SLOW) for k, name in enumerate(MODELS)]


def test_every_family_is_among_them():
    kinds = {type(getattr(model, "family", model)) for model in MODELS.values()}
    assert {kind for kind in BUILT_IN.values() if issubclass(kind, vp.Family)} <= kinds


@cache
def alone(name):
    y, x = CASES[
        "realized" if name == "own realized" else name if name in CASES else "igarch"
    ].draw(N, 3)
    if name not in (*CASES, "own realized"):
        y = vp.log_returns(vp.datasets.ecb_rates()["JPY"]).iloc[2000 : 2000 + N]
    if name == "log-acd":
        y = y**2 + 0.01
    x = {"log_rv": np.log(x["rv"])} if name == "own realized" else x
    return vp.fit(MODELS[name], y.rename("a"), x), y, x


def ahead(result, name):
    return result.forecast(4, "last" if name == "garch-midas" else None, tails="law")


@pytest.mark.parametrize("joint", [vp.DCC, lambda margins: vp.CCC(diagonal=margins)])
@pytest.mark.parametrize("name", NAMES)
def test_a_margin_is_its_own_fit(name, joint):
    own, y, x = alone(name)
    other = pd.Series(np.random.default_rng(0).standard_t(8, N), y.index)
    model = joint({"a": MODELS[name], "b": vp.Model(vp.GARCH(), covariates=[])})
    fit = vp.fit(model, pd.DataFrame({"a": y, "b": other}), x)
    margin = fit.margin("a")
    np.testing.assert_allclose(fit.volatility["a"], own.volatility, rtol=1e-9)
    np.testing.assert_allclose(margin.params, own.params, rtol=1e-9)
    np.testing.assert_allclose(fit.std_errors[: len(own.params)], own.std_errors, rtol=1e-6)
    ours, theirs = ahead(fit, name), ahead(own, name)
    exact = theirs.method == "analytic"
    np.testing.assert_allclose(ours.variance["a"], theirs.variance, rtol=1e-9 if exact else 0.05)
    np.testing.assert_allclose(ours.quantile(0.001)["a"][1], theirs.quantile(0.001)[1], rtol=1e-9)
    assert [note.code for note in margin.notes] == [note.code for note in own.notes]
    assert {note.code for note in own.notes} <= {note.code for note in fit.notes}


@pytest.mark.parametrize("name", NAMES)
def test_equal_regimes_are_one(name):
    own, y, x = alone(name)
    model = vp.MarkovSwitching(own.model)
    params = {"transition": [0.1, 0.3]}
    for label, value in own.params.items():
        block, bracket, rest = label.partition("[")
        shared = label in model.labels
        params |= {label if shared else f"{block}_{k}{bracket}{rest}": value for k in (0, 1)}
    one = vp.filter(own.model, own.params, y, x, start=0.7)
    two = vp.filter(model, params, y, x, start=0.7)
    np.testing.assert_allclose(two.volatility, one.volatility, rtol=1e-9)
    assert two.loglik == pytest.approx(one.loglik, rel=1e-10)
    ours, theirs = ahead(two, name), ahead(one, name)
    exact = ours.method == theirs.method == "analytic"
    np.testing.assert_allclose(ours.variance, theirs.variance, rtol=1e-8 if exact else 0.05)
    np.testing.assert_allclose(ours.quantile(0.01)[1], theirs.quantile(0.01)[1], rtol=1e-6)
    assert {note.code for note in two.notes} == {note.code for note in one.notes}
    if name == "egarch with heavy tails":
        assert np.isinf(ours.variance[2:]).all()


@pytest.mark.parametrize(
    "options",
    [
        {"start": "backcast"},
        {"start": "estimate"},
        {"start": 0.8, "skip": 5},
        {"target_variance": True},
        {"stationary": True},
        {"time_of_day": True},
    ],
    ids=str,
)
def test_a_fits_options_apply_to_each_margin(options, tmp_path):
    y = vp.log_returns(vp.datasets.ecb_rates()[["USD", "JPY"]])[:1210]
    y = y.set_axis(pd.date_range("2024-01-01", periods=len(y), freq="6h"))
    y.iloc[::4, 1] *= 3
    vp.fit(vp.DCC(), y[:1200], **options).save(tmp_path / "fit.volpm")
    fit, own = vp.load(tmp_path / "fit.volpm"), vp.fit(vp.GARCH(), y["JPY"][:1200], **options)
    np.testing.assert_allclose(fit.params[3:6], own.params, 1e-9)
    np.testing.assert_allclose(fit.std_errors[3:6], own.std_errors, 1e-6)
    assert fit.margin("JPY").loglik == pytest.approx(own.loglik)
    assert fit.covariance_at(y.index[8]).iloc[1, 1] == pytest.approx(own.volatility.iloc[8] ** 2)
    ours, theirs = fit.forecast(2), own.forecast(2)
    np.testing.assert_allclose(ours.variance["JPY"], theirs.variance, 1e-9)
    assert ours.portfolio([0, 2]).value_at_risk()[1] == pytest.approx(2 * theirs.value_at_risk()[1])
    both = ours.portfolio([1, 1])
    assert both.simulated_returns.var(axis=1).to_numpy() == pytest.approx(both.variance, 0.1)
    later = fit.update(y[1200:])
    np.testing.assert_allclose(
        later.volatility["JPY"], own.update(y["JPY"][1200:]).volatility, 1e-9
    )
    np.testing.assert_allclose(later.refit().params[3:6], later.margin("JPY").refit().params, 1e-4)
