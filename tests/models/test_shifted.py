"""NAGARCH and Hentschel's family, against a loop, quadrature and rugarch."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import volpm as vp

NAGARCH = {"omega": 0.05, "alpha": 0.08, "shift": 0.8, "beta": 0.82}
CASES = [(vp.NAGARCH(), NAGARCH), (vp.Hentschel(), NAGARCH | {"rotation": -0.2, "power": 1.4})]
each = pytest.mark.parametrize(("family", "p"), CASES, ids=["NAGARCH", "Hentschel"])


def news(p, z):
    u = z - p["shift"]
    return (abs(u) - p.get("rotation", 0) * u) ** p.get("power", 2)


def loop(p, y, first=None):
    d, s = p.get("power", 2), np.sqrt(np.mean(y**2))
    h = p["omega"] + (p["alpha"] * news(p, y / s).mean() + p["beta"]) * s**d
    path = [h if first is None else first ** (d / 2)]
    for e in y[:-1]:
        h = path[-1]
        path.append(p["omega"] + (p["alpha"] * news(p, e / h ** (1 / d)) + p["beta"]) * h)
    return np.array(path) ** (2 / d)


@each
def test_the_contract(family, p):
    vp.check_family(family, p, reference=lambda y, x: loop(p, np.asarray(y)))


@each
def test_theory(family, p):
    def slope(z):
        return p["alpha"] * news(p, z) + p["beta"]

    theory = vp.theory(family, p)
    found, index = theory.stationarity(), theory.tail_index() / p.get("power", 2)
    assert found.persistence == pytest.approx(stats.norm.expect(slope), rel=1e-5)
    assert found.lyapunov == pytest.approx(stats.norm.expect(lambda z: np.log(slope(z))), rel=1e-4)
    assert stats.norm.expect(lambda z: slope(z) ** index, lb=-30, ub=30) == pytest.approx(
        1, rel=1e-4
    )
    y = vp.simulate(family, p, 40, seed=1)["returns"].to_numpy()
    low, high = (
        loop(p, np.append(y, 0), first) ** (p.get("power", 2) / 2) for first in (1, 1.00001)
    )
    exponent = np.log(abs(high - low)[-1] / (high - low)[0]) / 40
    assert vp.filter(family, p, y, start=1.0).invertibility().exponent == pytest.approx(
        exponent, rel=1e-3
    )


@pytest.mark.parametrize(
    ("name", "family"),
    [("NAGARCH", vp.NAGARCH()), ("ALLGARCH", vp.Hentschel()), ("AVGARCH", vp.Hentschel())],
)
def test_rugarchs_fit(name, family, shared):
    peer = json.loads((shared / "peers.json").read_text())["records"][f"rugarch_{name}"]
    y = vp.log_returns(pd.read_csv(shared / "data" / "sp500.csv")["close"])
    names = {
        "alpha1": "alpha",
        "beta1": "beta",
        "eta21": "shift",
        "eta11": "rotation",
        "lambda": "power",
    }
    fixed = {"power": 1} if name == "AVGARCH" else {}
    params = {names.get(key, key): value for key, value in peer["params"].items()} | fixed
    model, first = vp.Model(family, mean=vp.Constant()), peer["first_sigma"] ** 2
    given = vp.filter(model, params, y, start=first)
    assert given.loglik == pytest.approx(peer["loglik_with_plain_abs_numpy"], abs=1e-6)
    fit = vp.fit(model, y, start=first, fixed=fixed)
    assert fit.converged and fit.loglik >= given.loglik
    if name == "NAGARCH":
        ahead = given.forecast(10, method="analytic").volatility[[1, 5, 10]]
        assert ahead.tolist() == pytest.approx([*peer["sigma_forecast"].values()], rel=1e-5)
