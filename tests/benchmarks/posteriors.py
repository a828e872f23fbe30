"""What follows a posterior, for GARCH on 5,000 returns and on one core."""

import numpy as np
from threadpoolctl import threadpool_limits

import volpm as vp
from tests.benchmarks.bayes import Y, effective_per_second
from tests.benchmarks.forecasting import workers
from tests.benchmarks.timing import least

SAMPLERS = ("importance", "nutpie")


def sample(sampler="nutpie", seed=1):
    return vp.sample(vp.GARCH(), Y, sampler=sampler, cores=1, random_seed=seed, progressbar=False)


def backtest():
    """Its windows are as long as the sample, so its first returns are a copy of the last."""
    y = np.concatenate([Y[-1000:], Y])
    return vp.backtest(vp.GARCH(), y, window=len(Y), posterior=True).value_at_risk()


@threadpool_limits.wrap(1)
def measure():
    posterior, _ = sample(), sample("importance")
    rates = [
        [effective_per_second(lambda n=name, s=seed: sample(n, s).idata) for name in SAMPLERS]
        for seed in range(5)
    ]
    ratio = np.divide(*np.median(rates, axis=0))
    yield 'Smallest bulk ESS per second: "importance" over "nutpie"', ratio, ">= 10"
    unit, evidence = least(sample, posterior.log_marginal_likelihood)
    yield "The evidence: time over one `vp.sample`", evidence / unit, "<= 0.5"
    with workers(1):
        (seconds,) = least(backtest, rounds=1)
    yield "A Bayesian backtest of 1,000 origins: the same", seconds / unit, "<= 15"
