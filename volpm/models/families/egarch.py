"""Nelson's EGARCH, estimated where it is invertible (Wintenberger and Cai, 2011)."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, Literal

import numpy as np
import pytensor.tensor as pt

from volpm.data.sample import Term
from volpm.engine.building import BUILDING
from volpm.engine.program import Program
from volpm.errors import ModelError
from volpm.models.core.forms import Condition, Forms, Point, below_one
from volpm.models.core.layout import Layout
from volpm.models.core.names import Named, Tensor, Tensors
from volpm.models.core.parameter import Parameter
from volpm.models.core.printing import LOG_VARIANCE, columns
from volpm.models.core.rugarch import Rugarch
from volpm.models.core.step import growth_rate
from volpm.models.families.family import Values
from volpm.models.families.logarithmic import LogForms, LogVarianceFamily, moving_average
from volpm.models.families.orders import LEVERAGE, at_own_lags, in_arch_order, printed
from volpm.models.snapshots import with_options

#: E|z| for a Gaussian shock.
MEAN_SIZE = math.sqrt(2 / math.pi)

INVERTIBILITY = "the empirical invertibility condition"


@dataclass(frozen=True, kw_only=True)
class EGARCH(LogVarianceFamily):
    """Exponential GARCH (Nelson, 1991).

    ``log s^2 = omega + sum(gamma z + alpha abs(z)) + sum(beta log s^2) + pi'x``, with
    ``z = e / s``. ``abs(z)`` is not centred.

    Parameters
    ----------
    arch, garch : int or list of int
        The lags of the shocks and of the volatility: a count, or the lags themselves.
    invertible : "auto", True or False
        True estimates under ``alpha >= abs(gamma)`` and, for order (1,1) without covariates, under
        Wintenberger and Cai's sufficient condition that the filter forgets its start. False gives
        the unconstrained maximum, which other packages report. "auto" takes that maximum where its
        filter forgets its start along the sample, and the constrained one otherwise.

    Examples
    --------
    >>> [block.name for block in EGARCH().parameters()]
    ['omega', 'gamma', 'alpha', 'beta']
    """

    invertible: bool | Literal["auto"] = "auto"
    relaxing: ClassVar[str] = (
        "The conditions for invertibility are sufficient, not necessary: EGARCH(invertible=False) "
        "gives the maximum that other packages report."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.invertible, str) and self.invertible != "auto":
            raise ModelError(f"invertible is 'auto', True or False, not {self.invertible!r}.")

    @property
    def label(self) -> str:
        return f"invertible {super().label}" if self.invertible else super().label

    def parameters(self) -> list[Parameter]:
        shocks = [Parameter(name, lags=self.arch_lags) for name in ("gamma", "alpha")]
        return [Parameter("omega"), *shocks, self._beta]

    def news(self, p: Named, e: Tensor, state: Named) -> Tensors:
        inverse = pt.exp(-state.log_h / 2)
        return {"z": e * inverse, "size": pt.abs(e) * inverse}

    def step(self, p: Named, past: Named, x: Tensor) -> Tensors:
        shocks = p.gamma @ past.z + p.alpha @ past.size
        return {"log_h": p.omega + shocks + p.beta @ past.log_h + x}

    def constraints(self, p: Named, e: Tensor) -> Tensors:
        constraints = super().constraints(p, e)
        if not self.invertible or self.invertible == "auto":
            return constraints
        for lag, alpha in p.alpha.items():
            constraints[f"alpha[{lag}] >= gamma[{lag}]"] = alpha - p.gamma[lag]
            constraints[f"alpha[{lag}] >= -gamma[{lag}]"] = alpha + p.gamma[lag]
        if self.arch_lags == self.garch_lags == (1,) and "pi" not in p:
            constraints[INVERTIBILITY] = -self.invertibility_statistic(p, e)
        return constraints

    def invertibility_statistic(self, p: Named, e: Any) -> Any:
        """The mean log Lipschitz constant of a step of order (1,1); negative is invertible."""
        beta = p.beta[1]
        # With alpha >= |gamma| the log variance never falls below omega / (1 - beta).
        slope = (p.gamma[1] * e + p.alpha[1] * pt.abs(e)) * pt.exp(-p.omega / (2 * (1 - beta))) / 2
        return pt.mean(pt.log(pt.maximum(pt.abs(beta), pt.abs(slope - beta))))

    @property
    def fallback_family(self) -> EGARCH | None:
        return with_options(self, invertible=True) if self.invertible == "auto" else None

    def invertibility(self, p: Named, z: Tensor) -> Tensor:
        """Minus the exponent at which an error in the start grows along the sample."""
        if not self.arch_lags:
            return 1.0
        return -growth_rate(lambda z: filter_slopes(p, z, pt.abs(z)), z)

    def initial_values(self, variance: float) -> Iterator[dict[str, Any]]:
        for restart, (weights, betas) in enumerate(self.starting_weights()):
            alphas = [1.7 * weight + 0.001 for weight in weights]
            betas = [beta + 0.93 * sum(weights) / len(betas) for beta in betas]
            yield _start(variance, alphas, betas, 0.0 if restart else -LEVERAGE)

    def far_values(self, variance: float) -> Iterator[Values]:
        for memory, size, lean in self._far_points():
            yield _start(variance, *self._shared(size, memory), lean)

    def backcast_news(self, p: Named, variance: Tensor) -> Tensors:
        return {"z": 0.0, "size": MEAN_SIZE}

    def closed_forms(self, point: Point) -> Forms:
        return EgarchForms(point)

    def equation_html(self, covariates: Sequence[Term]) -> str:
        news = {"&gamma;": "z<sub>{t}</sub>", "&alpha;": "|z<sub>{t}</sub>|"}
        return printed(self, LOG_VARIANCE, news, columns("&pi;", covariates, "log {}"))

    def from_rugarch(self, theirs: Rugarch) -> Values:
        # rugarch's alpha is the sign's weight, and its gamma that of the centred size.
        ours = {"omega": theirs.take("omega"), **theirs.lagged("beta", self.garch_lags)}
        for lag in self.arch_lags:
            ours |= theirs.renamed(
                **{f"alpha[{lag}]": f"gamma{lag}", f"gamma[{lag}]": f"alpha{lag}"}
            )
            ours["omega"] -= theirs.mean_size() * ours[f"alpha[{lag}]"]
        return ours

    def to_arch(self, values: Values) -> Values:
        # arch centres abs(z).
        shift = MEAN_SIZE * sum(values[f"alpha[{lag}]"] for lag in self.arch_lags)
        return in_arch_order(self, values | {"omega": values["omega"] + shift}, "alpha", "gamma")

    def from_arch(self, values: Values) -> Values:
        changed = at_own_lags(self, values)
        for lag in self.arch_lags:
            changed["omega"] -= MEAN_SIZE * changed[f"alpha[{lag}]"]
        return changed


def _start(variance: float, alphas: list[float], betas: list[float], lean: float) -> Values:
    # The mean log variance lies below the log of the mean, and E|z| is near 0.77.
    omega = (1 - sum(betas)) * (math.log(variance) - 0.3) - 0.77 * sum(alphas)
    return {"omega": omega, "gamma": [lean * a for a in alphas], "alpha": alphas, "beta": betas}


def filter_slopes(p: Named, z: Any, size: Any) -> dict[int, Any]:
    """By lag, the derivative of a later log variance in that of a period with the shock `z`."""
    slopes = dict(p.beta.items())
    for lag, alpha in p.alpha.items():
        slopes[lag] = slopes.get(lag, 0.0) - (p.gamma[lag] * z + alpha * size) / 2
    return slopes


@cache
def _statistic_program() -> Program:
    with BUILDING:
        family, e = EGARCH(), pt.dvector("e")
        layout = Layout(family.parameters())
        scalars = [pt.dscalar(label) for label in layout.labels]
        statistic = family.invertibility_statistic(layout.named(scalars), e)
        return Program(scalars, [], [e], {"statistic": statistic})


class EgarchForms(LogForms):
    """``a = beta`` and ``u = gamma z + alpha |z|``."""

    @property
    def _plain(self) -> bool:
        return list(self.p.alpha) == list(self.p.beta) == [1] and not self.terms

    @property
    def _values(self) -> tuple[float, float, float, float]:
        return self.p.omega, self.p.gamma[1], self.p.alpha[1], self.p.beta[1]

    def features(self, z: np.ndarray) -> np.ndarray:
        return np.array([z, np.abs(z)])

    @property
    def loadings(self) -> list[Mapping[int, float]]:
        return [self.p.gamma, self.p.alpha]

    def slopes(self, z: np.ndarray) -> dict[int, Any]:
        return dict(self.p.beta)

    def filter_slopes(self, z: np.ndarray) -> dict[int, Any]:
        return filter_slopes(self.p, z, np.abs(z))

    def _moment(self, order: float, stationary: Condition) -> Condition:
        signed, size = (moving_average(self.p.beta, loading) for loading in self.loadings)
        rate = order / 2 * float((size + np.abs(signed)).max())
        holds = rate <= 0 or rate < self.law.exponential_rate
        verdict = f"{'finite' if holds else 'infinite'} under {self.law.name}"
        return Condition(holds, f"It needs E exp({rate:.4g} |z|), which is {verdict}.")

    def _log_moment(self, order: float, stationary: Condition) -> Condition:
        driven = any(value for loading in self.loadings for value in loading.values())
        holds = order < self.law.tail_index or not driven
        return Condition(holds, f"log s^2 has the moments of its terms in {self.law.name}.")

    def region_axes(self) -> tuple[str, str]:
        if not self._plain:
            return super().region_axes()
        if self.p.beta[1] < 0:
            raise ModelError("With a negative beta the sufficient condition holds nowhere.")
        return "gamma[1]", "alpha[1]"

    def lipschitz_terms(self, e: np.ndarray) -> np.ndarray | None:
        if not self._plain:
            return None
        return _statistic_program().values("statistic")(self._values, [e])[0][..., 0]

    def lipschitz_failure(self) -> str | None:
        _, gamma, alpha, beta = self._values
        # Without these the log variance has no floor, on which the Lipschitz constant rests.
        if alpha < abs(gamma) - 1e-9:
            return "alpha >= abs(gamma) fails"
        return "beta >= 0 fails" if beta < 0 else None

    def invertibility_note(self, exponent: float, statistic: float | None) -> str:
        path = f"the filter's exponent along the path is {exponent:.4f}"
        if statistic is None:
            return (
                f"Invertibility: {path} (negative forgets the start). For orders other than (1,1), "
                "or with covariates, this exponent was checked and not constrained."
            )
        failure = self.lipschitz_failure()
        meaning = f"no guide, since {failure}" if failure else "at most 0 is sufficient"
        return (
            f"Invertibility: Wintenberger and Cai's statistic is {round(statistic, 4) + 0:.4g} "
            f"({meaning}), and {path} (negative forgets the start)."
        )

    def _products(self) -> np.ndarray:
        """``E[f f']`` for ``f = (1, z, |z|)``."""
        z, weights = self.law.quadrature
        mean, size, signed = weights @ z, weights @ np.abs(z), weights @ (z * np.abs(z))
        return np.array([[1, mean, size], [mean, 1, signed], [size, signed, 1]])

    def finite_information(self) -> Condition:
        if not self._plain:
            return super().finite_information()
        if self.law.tail_index <= 4:
            return Condition(False, "The shocks have no fourth moment.")
        _, gamma, alpha, beta = self._values
        if gamma == alpha == 0:
            return Condition(False, "With gamma = alpha = 0, beta is not identified.")
        slope = np.array([beta, -gamma / 2, -alpha / 2])
        return below_one("E (beta - (gamma z + alpha |z|) / 2)^2", slope @ self._products() @ slope)

    def information(self) -> np.ndarray:
        if not self._plain:
            return super().information()
        if not (finite := self.finite_information()).holds:
            raise ModelError(f"The asymptotic variance does not exist. {finite.reason}")
        omega, gamma, alpha, beta = self._values
        # v = (1, log s^2, D) follows v' = (M0 + z M1 + |z| M2) v.
        moves = np.zeros((3, 6, 6))
        moves[:, 2:, 2:] = np.multiply.outer([beta, -gamma / 2, -alpha / 2], np.eye(4))
        moves[:, 1, 0] = omega, gamma, alpha
        moves[[0, 1, 2], [2, 3, 4], 0] = moves[0, 0, 0] = moves[0, 5, 1] = 1
        moves[0, 1, 1] = beta
        step = np.einsum("ab,aij,bkl->ikjl", self._products(), moves, moves).reshape(36, 36)
        moments = np.linalg.solve(np.eye(35) - step[1:, 1:], step[1:, 0])
        return np.append(1.0, moments).reshape(6, 6)[2:, 2:]
