"""The exact expectation of a future variance, where a step is linear."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from volpm.models.core.quadrature import MIDDLING
from volpm.models.families.family import Ahead, Expected, Family, ask
from volpm.models.laws import Normal, ShockLaw
from volpm.models.tree.programs import program_of, scalars_of
from volpm.models.tree.specification import Leaf, Shocks, Specification
from volpm.models.univariate.linear import News, System, basis, linear_step

_NODES = MIDDLING.nodes[len(MIDDLING.nodes) // 2 :]
_WIDTHS = np.exp(MIDDLING.log_widths[: len(_NODES)])


class Shock(NamedTuple):
    """The law of one series' shocks, by draw. Any `given` sizes stand in for its own."""

    law: ShockLaw
    shape: Mapping[str, np.ndarray]
    given: np.ndarray | None = None

    @property
    def _by_draw(self) -> dict[str, np.ndarray]:
        return {name: value[:, None] for name, value in self.shape.items()}

    def moments(self, draws: int) -> np.ndarray:
        """``E |z|^m`` over each side of zero, as ``(draw, side, m)`` for m of 0, 1 and 2."""
        if self.given is None:
            sides = self.law.partial_moments(np.arange(3.0), **self._by_draw)
        else:
            sizes = np.abs(self.given)
            own = np.stack([np.ones(len(sizes)), *np.nanmean([sizes, sizes**2], axis=-1)], axis=-1)
            sides = (own / 2, own / 2)
        return np.broadcast_to(np.stack(sides, axis=-2), (draws, 2, 3))

    def _mass(self) -> np.ndarray:
        """At `_NODES`, as ``(side, draw, node)``. A given size is shared by the two around it."""
        if self.given is None:
            return _WIDTHS * self.law.density(np.array([_NODES, -_NODES])[:, None], **self._by_draw)
        count, mass = len(_NODES), []
        for z in self.given:
            part, k = np.modf(np.interp(np.abs(z[~np.isnan(z)]), _NODES, np.arange(count)))
            nodes = np.append(k, k + 1).astype(int)
            mass.append(np.bincount(nodes, np.append(1 - part, part), count + 1)[:count])
        return np.array([mass, mass])

    def exponential_means(
        self, size: np.ndarray, square: np.ndarray, log: np.ndarray
    ) -> np.ndarray:
        """``E exp(size |z| + square z^2 + log log z^2)`` over each side, as ``(side, draw, step)``
        like the three; NaN where it is not known whether that is finite.
        """
        law, shape = self.law, self._by_draw
        if self.given is None and log.any() and not (size.any() or square.any()):
            orders = np.where(exists := 2 * log > -1, 2 * log, 0.0)
            moments = [law.partial_moments(orders[side], **shape)[side] for side in (0, 1)]
            return np.where(exists, moments, np.inf)
        mass = self._mass()
        total, kept = mass.sum(axis=(0, 2), keepdims=True), np.array(mass.any(axis=(0, 1)))
        kept[0] &= not log.any()  # The log families have a rule for an exact zero.
        with np.errstate(divide="ignore"):
            log_mass = np.log(mass[..., kept] / (total - mass[..., :1].sum(axis=0) * log.any()))
        slopes, values = np.stack([size, square, log], axis=-1), basis(_NODES[kept])[1:]
        sides = np.empty_like(size)
        for j in range(size.shape[-1]):
            sides[..., j] = np.exp(slopes[:, :, j] @ values + log_mass).sum(axis=-1)
        if self.given is not None:
            return sides
        rate = law.exponential_rate(**shape)
        sides[(square == 0) & (size > 0) & (size >= rate)] = np.inf
        if law.gaussian:
            sides[square >= 0.5] = np.inf
        else:
            sides = np.where(square > 0, np.where(np.isinf(rate), np.nan, np.inf), sides)
        return np.where(log != 0, np.nan, sides)


def _shocks(model: Specification, theta: np.ndarray, news: News) -> list[Shock] | None:
    if model.shock_laws:
        return [*map(Shock, model.shock_laws, model.shapes(theta))]
    # Whatever a law does, it keeps E z^2 at 1.
    both = np.array([news.a, news.b])
    even = np.array_equal(both[..., 0, :], both[..., 1, :]) and not both[..., 1::2].any()
    return [Shock(Normal(), {})] * len(model.drivers) if even and news.link == "identity" else None


def expected_variance(
    model: Specification, theta: np.ndarray, state: np.ndarray, x: np.ndarray, given: Shocks = None
) -> np.ndarray | None:
    """``E s^2`` by draw and step, or None without a closed form.

    `theta` and `state` have a row for each draw; `x` is ``(step, term)``. The `given` shocks of
    the returns have a fair sign: a few crashes decide the share of falls in their squares, which
    forecasts worse.
    """
    step = linear_step(model)
    if not (step and (news := step.news_at(theta)) and (shocks := _shocks(model, theta, news))):
        return None
    (link, a, b, *_), system = news, step.system(theta, x, news)
    # Any law with a fair sign has the normal one's expectations of 1 and of z^2.
    alike = link == "identity" and not (a[..., 1].any() or b[..., 1].any())
    if given is not None and len(shocks) == 1 and not (alike and shocks[0].law.gaussian):
        shocks = [shocks[0]._replace(given=given()[0])]
    with np.errstate(over="ignore", invalid="ignore"):
        if link == "exp":
            if b[..., 1:].any() or not np.array_equal(b[:, :, 0], b[:, :, 1]):
                return None
            level, responses = system.propagate(state, 0 * b[:, :, 0, 0], b[:, :, 0, 0])
            factors = _exponential_factors(shocks, step.shocks, a, responses)
            return None if np.isnan(factors).any() else np.exp(level) * factors
        moments = np.stack([shock.moments(len(theta)) for shock in shocks], 1)[:, step.shocks]
        if link == "identity" and not a[..., 3].any() and not b[..., 3].any():
            means = [np.einsum("dksm,dksm->dk", part[..., :3], moments) for part in (a, b)]
            return system.propagate(state, *means)[0]
        if link == "square" and not a.any() and not b[..., 2:].any():
            return _second_moments(system, state, b[..., :2], moments, step.shocks)
    return None


def of_family(model: Leaf, theta: np.ndarray, state: np.ndarray, x: np.ndarray) -> Expected | None:
    """The family's own closed forms, if it has any."""

    def run(name: str, *shocks: float | np.ndarray) -> np.ndarray:
        columns = [np.zeros(len(x)), *x.T]
        for k, values in zip(model.drivers, shocks, strict=True):
            columns[k] = np.zeros(len(x)) + values
        kernel = program_of(model, "state", True).values(name)
        return np.asarray(kernel(scalars_of(theta, 0, state), columns)[1][0])

    if not isinstance(model.family, Family) or not model.shock_laws:
        return None
    p, (shape, *_) = model.layout.named(list(theta.T[..., None])), model.shapes(theta[:, None])
    ahead = Ahead(p, model.shock_laws[0], shape, np.arange(len(x)), run)
    with np.errstate(all="ignore"):
        return ask(model.family, Family.expected_ahead, ahead)


def is_linear_in_variance(model: Specification, theta: np.ndarray) -> bool:
    """Whether the state is the variance, and the expected news is proportional to it."""
    step = linear_step(model)
    news = step and step.news_at(theta[None])
    return bool(news and news.link == "identity" and not news.a.any() and not news.b[..., 3].any())


def in_squares(
    model: Specification, theta: np.ndarray, x: np.ndarray
) -> tuple[System, np.ndarray, np.ndarray] | None:
    """Where each news term is a weight times ``e^2`` on each side of zero: the system, the weights
    as ``(draw, news, side)``, and ``E z^2`` over each side by draw.
    """
    plain = len(model.shock_laws) == 1 and not model.having("multiplier").any()
    if not (plain and (step := linear_step(model)) and (news := step.news_at(theta))):
        return None
    if news.link != "identity" or news.a.any() or news.b[..., [0, 1, 3]].any():
        return None
    moments = Shock(model.shock_laws[0], model.shapes(theta)[0]).moments(len(theta))
    return step.system(theta, x, news), news.b[..., 2], moments[..., 2]


def lasting_surprises(model: Specification, theta: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Where it `is_linear_in_variance`: the sum of the effects of each shock's surprise on all
    later variances, over its own.
    """
    step, thetas = linear_step(model), theta[None]
    news = step.news_at(thetas) if step else None
    shocks = _shocks(model, thetas, news) if news else None
    assert step and news and shocks
    means = np.einsum("ksm,sm->k", news.b[0, ..., :3], shocks[0].moments(1)[0])
    system = step.system(thetas, np.ones((1, len(model.terms))), news)
    (loads,), rows = system.loads, np.arange(system.loads.shape[1])
    slopes = system.slopes[0] @ ((step.series[:, None] == rows) & (rows > 0))
    expected = slopes + np.outer(loads @ means, slopes[0])
    effects = slopes[0] @ np.linalg.solve(np.eye(len(rows)) - expected, loads)
    terms = np.einsum("ktm,mt->kt", news.b[0][:, (z < 0).astype(int)], basis(z))
    return np.asarray(effects @ (terms - means[:, None]))


def infinite_steps(
    model: Specification, theta: np.ndarray, x: np.ndarray, power: float = 1.0
) -> np.ndarray:
    """By series, the steps at which this `power` of the variance is known to have no mean.

    Only an exponential can outgrow shocks of finite variance. Where the slope ``b`` depends on
    the shock's sign, the runs of either sign decide. A regime meets the shocks of every other.
    """
    infinite = np.zeros((model.width, len(x)), dtype=bool)
    for row, (margin, at, terms) in zip(infinite, model.margins, strict=False):
        leaves = list(_leaves(margin, theta[:, at], x[:, terms]))
        for leaf, own, columns in leaves:
            step = linear_step(leaf)
            if (
                not (step and (news := step.news_at(own)))
                or news.link != "exp"
                or news.b[..., 1:].any()
            ):
                continue
            system, slopes = step.system(own, columns, news), news.b[..., 0].transpose(2, 0, 1)
            with np.errstate(over="ignore", invalid="ignore"):
                for responses in (system.propagate(0.0, 0 * b, b)[1] for b in slopes):
                    for other, values, _ in leaves:
                        if shocks := _shocks(other, values, news):
                            factors = _exponential_factors(
                                shocks, step.shocks, power * news.a, responses
                            )
                            row |= np.isinf(factors).any(axis=0)
    return infinite


def _leaves(
    model: Specification, theta: np.ndarray, x: np.ndarray
) -> Iterator[tuple[Specification, np.ndarray, np.ndarray]]:
    for part, at, terms in model.parts:
        yield from _leaves(part, theta[:, at], x[:, terms])
    yield from () if model.parts else [(model, theta, x)]


def _second_moments(
    system: System, state: np.ndarray, b: np.ndarray, moments: np.ndarray, shocks: np.ndarray
) -> np.ndarray:
    """``E U^2``: the surprises ``(b(z) - E b) U`` are uncorrelated, so their variances add."""
    mean = np.einsum("dksm,dksm->dk", b, moments[..., :2])
    products = np.einsum("dksm,dlsn,dksmn->dkl", b, b, moments[..., [[0, 1], [1, 2]]])
    covariance = (products - mean[:, :, None] * mean[:, None]) * (shocks[:, None] == shocks)
    level, responses = system.propagate(state, 0 * mean, mean)
    weights = np.einsum("kdj,dkl,ldj->dj", responses, covariance, responses)
    squares = level**2
    for t in range(1, squares.shape[1]):
        squares[:, t] += (weights[:, :t] * squares[:, t - 1 :: -1]).sum(axis=1)
    return squares


def _exponential_factors(
    shocks: list[Shock], owners: np.ndarray, a: np.ndarray, responses: np.ndarray
) -> np.ndarray:
    """The running product of ``E exp(response' a(z))`` over earlier shocks; NaN if unknown."""
    factors = np.ones(responses.shape[1:])
    for k, shock in enumerate(shocks):
        own = responses[owners == k, :, :-1], a[:, owners == k]
        constant, *slopes = np.einsum("kdj,dksm->msdj", *own)
        factors[:, 1:] *= (np.exp(constant) * shock.exponential_means(*slopes)).sum(axis=0)
    return factors.cumprod(axis=1)
