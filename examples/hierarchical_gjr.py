"""A GJR for each of five currencies, whose coefficients are drawn from common laws."""

import arviz as az
import numpy as np
import pymc as pm

import volpm as vp


def pooled(name, typical):
    """A positive value for each currency, log-normal around a common level."""
    level = pm.Normal(f"{name}_level", np.log(typical), 1.0)
    spread = pm.HalfNormal(f"{name}_spread", 0.5)
    offset = pm.Normal(f"{name}_offset", dims="currency")
    return pm.math.exp(level + spread * offset)


def build(returns):
    with pm.Model(coords={"currency": returns.columns, "date": returns.index}) as model:
        news, reversion = pooled("news", 0.05), pooled("reversion", 0.02)
        variance = pm.LogNormal("variance", np.log(returns.var().to_numpy()), 1.0, dims="currency")
        downside = pm.Beta("downside", 10, 10, dims="currency")
        params = {
            "omega": variance * reversion,
            "alpha_pos": 2 * news * (1 - downside),
            "alpha_neg": 2 * news * downside,
            "beta": 1 - news - reversion,
        }
        params = {name: pm.Deterministic(name, v, dims="currency") for name, v in params.items()}
        params["nu"] = pm.Uniform("nu", 2.5, 30)
        gjr = vp.Model(vp.GJR(), shocks=vp.StudentT())
        vp.Process("returns", gjr, params, observed=returns, dims=("currency", "date"))
    return model


def main(periods=2500, **sampling):
    returns = vp.log_returns(vp.datasets.ecb_rates()).iloc[-periods:]
    idata = pm.sample(
        model=build(returns), nuts_sampler="nutpie", target_accept=0.95, random_seed=1, **sampling
    )
    print(az.summary(idata, var_names=["alpha_pos", "alpha_neg", "beta", "nu"]))
    return returns, idata


if __name__ == "__main__":
    main()
