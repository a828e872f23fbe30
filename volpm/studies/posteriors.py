"""The windows of a Bayesian backtest: one set of draws, carried from each window to the next."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from volpm.errors import VolpmError
from volpm.studies.rolling import Plan, Refit

#: The draws of each window.
DRAWS = 500


def sample_windows(plan: Plan, stops: range) -> list[Refit | str]:
    """They are reweighted as in ``Posterior.update``, and drawn anew when that is unsound."""
    from volpm.bayes.priors.choices import checked_priors
    from volpm.bayes.sampling.chains import Request
    from volpm.bayes.sampling.importance import reweighted
    from volpm.bayes.sampling.nuts import Options

    model, rng = plan.model.declared, np.random.default_rng(plan.seed << 64 | stops.start)
    options = Options("importance", DRAWS // 2, 300, 2, 1, 0.95, False)
    request = Request(checked_priors(model, None, plan.model.rules.stationary), plan.fixed, options)
    outcomes: list[Refit | str] = []
    prior, thetas, logs = None, np.empty(0), np.empty(0)
    for stop in stops:
        season = plan.season(stop)
        likelihood, rows = replace(plan.divided(season).likelihood(stop), model=model), None
        try:
            if prior is not None:
                prior = replace(prior, likelihood=replace(likelihood, model=prior.likelihood.model))
                rows = reweighted(thetas, (now := prior.log_posterior(thetas)) - logs, rng)
            if rows is None:
                drawn = request.draw(likelihood, rng)
                prior, thetas = drawn.prior, np.concatenate(drawn.thetas)
                logs = prior.log_posterior(thetas)
            else:
                thetas, logs = thetas[rows], now[rows]
            outcomes.append(Refit(thetas, likelihood.state(thetas), season))
        except VolpmError as error:
            prior = None
            outcomes.append(str(error))
    return outcomes
