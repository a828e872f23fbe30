"""The studies that were saved in format 2, against the same work done now.

The fits of that format are among the frozen answers.
"""

from pathlib import Path

import pandas as pd

import volpm as vp
from tests.saving.kinds import HALTED

FOLDER = Path(__file__).with_name("format_2")


def panel():
    return vp.fit_many(vp.GJR(), HALTED[:-10]).update(HALTED[-10:])


def backtest():
    plan = {"window": 380, "refit_every": 20, "horizon": 3, "step": 3}
    return vp.backtest(vp.DCC(), HALTED, weights=[0.5, 0.2, 0.3], **plan)


def posteriors():
    """One with the default prior, and one of a user's model with a mean."""
    import pymc as pm

    y = HALTED["USD"]
    plain = vp.sample(vp.GARCH(), y, sampler="importance", draws=10, chains=2, random_seed=0)
    with pm.Model():
        mean = 0.1 * HALTED["JPY"].fillna(0).to_numpy()
        process = vp.Process("y", vp.GARCH(), vp.priors(vp.GARCH(), y), mean=mean, observed=y)
    return {"posterior_default": plain, "posterior_own": vp.posterior(plain.idata, process)}


def same(saved, made):
    pd.testing.assert_frame_equal(saved, made, rtol=1e-4, atol=1e-6, check_index_type=False)


def test_a_panel():
    saved, made = vp.load(FOLDER / "panel.volpm"), panel()
    same(saved.params, made.params)
    same(saved.forecast(2).variance, made.forecast(2).variance)
    assert (saved.origins == HALTED.index[-1]).all()


def test_a_backtest():
    saved, made = vp.load(FOLDER / "backtest.volpm"), backtest()
    same(saved.params, made.params)
    same(saved.forecasts, made.forecasts)
    same(saved.cumulative_returns.to_frame(), made.cumulative_returns.to_frame())


def test_posteriors():
    plain, own = (vp.load(FOLDER / f"posterior_{name}.volpm") for name in ("default", "own"))
    assert [rv.name for rv in plain.pm_model.free_RVs] == ["alpha", "beta", "omega"]
    e = HALTED["USD"] - 0.1 * HALTED["JPY"].fillna(0)
    each = [vp.filter(vp.GARCH(), row, e).volatility for _, row in own.draws.iterrows()]
    same(own.volatility()[["mean"]], (sum(each) / len(each)).to_frame("mean"))
