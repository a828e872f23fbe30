"""GJR-X with a measurement equation for realized variance, sampled and fitted by QML.

    s^2 = omega + alpha_pos e+^2 + alpha_neg e-^2 + beta s^2 + pi rv    (all at lag 1)
    log rv = xi + phi log s^2 + tau z + sigma u                         (all in one period)

The data are simulated from these equations, since no realized variance is bundled.
"""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import volpm as vp

TRUTH = {"omega": 0.05, "alpha_pos[1]": 0.03, "alpha_neg[1]": 0.12, "beta[1]": 0.55}
TRUTH |= {"pi[rv.L1]": 0.35, "xi": -0.2, "phi": 1.0, "tau": -0.1, "sigma": 0.4}


def simulate(periods, seed):
    omega, up, down, beta, pi, xi, phi, tau, sigma = TRUTH.values()
    variance, rows = 1.0, []
    for z, u in np.random.default_rng(seed).standard_normal((periods, 2)):
        e, rv = np.sqrt(variance) * z, np.exp(xi + phi * np.log(variance) + tau * z + sigma * u)
        rows.append((e, rv))
        variance = omega + (up if e > 0 else down) * e**2 + beta * variance + pi * rv
    return pd.DataFrame(rows, columns=["returns", "rv"])


def build(y, x):
    with pm.Model() as model:
        params = vp.priors(vp.GJR(), y, x)
        vp.Process("returns", vp.GJR(), params, x, observed=y)
        volatility = vp.graph(vp.GJR(), params, y, x).volatility
        xi, phi, tau = pm.Normal("xi", 0, 1), pm.Normal("phi", 1, 1), pm.Normal("tau", 0, 1)
        expected = xi + phi * 2 * pm.math.log(volatility) + tau * y.to_numpy() / volatility
        pm.Normal("log_rv", expected, pm.HalfNormal("sigma", 1), observed=np.log(x["rv"]))
    return model


def main(periods=2000, **sampling):
    data = simulate(periods, seed=1)
    model = build(data["returns"], data[["rv"]])
    fit = vp.fit_pymc(model)
    idata = pm.sample(model=model, nuts_sampler="nutpie", random_seed=1, **sampling)
    print(fit.summary(), az.summary(idata), sep="\n\n")
    return fit, idata


if __name__ == "__main__":
    main()
