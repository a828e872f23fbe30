"""The skewed laws in GJR on the S&P 500, against rugarch."""

import json

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy import special

import volpm as vp
from volpm.engine.program import Program


@pytest.mark.parametrize(
    ("name", "law"),
    [("jsu", vp.JohnsonSU()), ("nig", vp.NIG()), ("sged", vp.SkewGED()), ("sstd", vp.SkewT())],
)
def test_rugarchs_fit(name, law, shared):
    peer = json.loads((shared / "peers.json").read_text())["records"][f"rugarch_gjrGARCH_{name}"]
    y, p = vp.log_returns(pd.read_csv(shared / "data" / "sp500.csv")["close"]), peer["params"]
    shape = {"skew": p["skew"], "shape": p["shape"]}
    if name.startswith("s"):
        shape = {"nu": p["shape"], "skew": (p["skew"] ** 2 - 1) / (p["skew"] ** 2 + 1)}
    params = {
        "mu": p["mu"],
        "omega": p["omega"],
        "alpha_pos[1]": p["alpha1"],
        "alpha_neg[1]": p["alpha1"] + p["gamma1"],
        "beta[1]": p["beta1"],
        **shape,
    }
    model, first = vp.Model(vp.GJR(), mean=vp.Constant(), shocks=law), peer["first_sigma"] ** 2
    given = vp.filter(model, params, y, start=first)
    assert given.loglik == pytest.approx(peer["loglik"], abs=1e-6)
    ahead, exact = given.forecast(10), peer["exact_sigma_forecast_numpy"]
    assert ahead.volatility[[1, 5, 10]].tolist() == pytest.approx([*exact.values()], rel=1e-7)
    quantiles = peer["shock_quantiles"]
    assert law.quantile([*map(float, quantiles)], **shape) == pytest.approx(
        [*quantiles.values()], rel=1e-6
    )
    fit = vp.fit(model, y, start=first)
    assert (
        fit.converged and fit.loglik > peer["loglik"] - 1e-6 and not fit._likelihood.program.foreign
    )
    assert (abs(fit.params - given.params) < 0.02 * fit.std_errors).all()
    error = np.sqrt(fit.cov("sandwich").loc["beta[1]", "beta[1]"])
    assert error == pytest.approx(peer["sandwich_se_numpy"]["beta1"], rel=0.02)


def test_the_engines_bessel_function():
    x, factor = np.geomspace(1e-6, 1e7, 4000), pt.dscalar()
    program = Program([factor], [], [column := pt.dvector()], {"k": pt.kve(1, factor * column)})
    np.testing.assert_allclose(program.values("k")([1.0], [x])[1][0], special.k1e(x), rtol=1e-13)
    x = x[x < 1e3]  # Beyond, the reference loses its digits.
    slope = x * (special.k1e(x) - special.k0e(x)) - special.k1e(x)
    np.testing.assert_allclose(program.period_gradients("k")([1.0], [x])[1][0], slope, rtol=1e-10)
