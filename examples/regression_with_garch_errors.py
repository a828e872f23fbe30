"""Sterling's returns on the dollar's, with a mean built in PyMC and GARCH errors."""

import arviz as az
import pymc as pm

import volpm as vp

ERRORS = vp.Model(vp.GARCH(), shocks=vp.StudentT())


def build(y, regressor):
    with pm.Model(coords={"date": y.index}) as model:
        mean = pm.Normal("intercept", 0, 1) + pm.Normal("slope", 0, 1) * regressor.to_numpy()
        vp.Process("returns", ERRORS, vp.priors(ERRORS, y), mean=mean, observed=y, dims="date")
    return model


def main(periods=2500, **sampling):
    returns = vp.log_returns(vp.datasets.ecb_rates()).iloc[-periods:]
    model = build(returns["GBP"], returns["USD"])
    idata = pm.sample(model=model, nuts_sampler="nutpie", random_seed=1, **sampling)
    print(az.summary(idata))
    return returns, idata


if __name__ == "__main__":
    main()
