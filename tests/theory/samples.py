"""Plain NumPy simulations of many independent paths, and a check by their standard error."""

import numpy as np

import volpm as vp


class OwnGJR(vp.GJR):
    """GJR with a step of its own, so that no closed form applies to it."""

    def step(self, p, past, x):
        return super().step(p, past, x)


class OwnEGARCH(vp.EGARCH):
    def step(self, p, past, x):
        return super().step(p, past, x)


def agrees(value, draws, error=0.0):
    """Whether a value is within four standard errors of the mean of independent draws."""
    spread = np.hypot(np.std(draws) / np.sqrt(len(draws)), error)
    assert spread < 0.05 * abs(value), "the simulation is too coarse to tell"
    return abs(np.mean(draws) - value) < 4 * spread


def gaussian(rng, size):
    return rng.standard_normal(size)


def final_states(params, term, first, *, periods=120, paths=40_000, draw=gaussian):
    """The last state and shock of ``h = omega + sum(term(lag, h, z) + beta h)``, on each path."""
    rng = np.random.default_rng(1)
    states, shocks = [np.full(paths, first)] * 2, [draw(rng, paths), draw(rng, paths)]
    for _ in range(periods):
        h = params["omega"] + sum(term(k, states[k], shocks[k]) for k in (0, 1))
        h = h + sum(at(params, "beta", k) * states[k] for k in (0, 1))
        states, shocks = [h, states[0]], [draw(rng, paths), shocks[0]]
    return states[0], shocks[1]


def at(params, name, k):
    return np.append(params[name], 0.0)[k]


def sided(params, k, z):
    return np.where(z > 0, at(params, "alpha_pos", k), at(params, "alpha_neg", k))


def aparch(params, power, **options):
    def term(k, h, z):
        return sided(params, k, z) * np.abs(z) ** power * h

    return final_states(params, term, 1.0, **options)[0] ** (2 / power)


def log_garch(params, **options):
    def term(k, h, z):
        return sided(params, k, z) * (h + np.log(z**2))

    return final_states(params, term, 0.0, **options)


def egarch(params, **options):
    def term(k, h, z):
        return at(params, "gamma", k) * z + at(params, "alpha", k) * np.abs(z)

    return final_states(params, term, 0.0, **options)


def weights(up, down, beta, omega=0.1):
    return {"omega": omega, "alpha_pos": up, "alpha_neg": down, "beta": beta}
