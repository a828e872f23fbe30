"""EGARCH (Nelson, 1991; Wintenberger and Cai, 2011): ``a = beta``, ``u = gamma z + alpha |z|``."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt

from volpm.engine.program import BUILDING, Program
from volpm.errors import ModelError
from volpm.models.core.layout import Layout
from volpm.models.families.egarch import EGARCH
from volpm.models.theory.forms import Condition, below_one
from volpm.models.theory.logarithmic import LogForms, moving_average


@cache
def _statistic_program() -> Program:
    with BUILDING:
        family, e = EGARCH(), pt.dvector("e")
        layout = Layout(family.parameters())
        scalars = [pt.dscalar(label) for label in layout.labels]
        statistic = family.invertibility_statistic(layout.named(scalars), e)
        return Program(scalars, [], [e], {"statistic": statistic})


class EgarchForms(LogForms):
    @property
    def lags(self) -> tuple[int, ...]:
        return tuple(self.p.beta) or (1,)

    @property
    def _plain(self) -> bool:
        return list(self.p.alpha) == list(self.p.beta) == [1] and not self.model.covariate_terms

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
        p = self.p
        return dict(p.beta) | {
            lag: p.beta.get(lag, 0.0) - (p.gamma[lag] * z + alpha * np.abs(z)) / 2
            for lag, alpha in p.alpha.items()
        }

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

    def lipschitz_terms(self, e: np.ndarray) -> np.ndarray | None:
        if not self._plain:
            return None
        return _statistic_program().values("statistic")(self._values, [e])[0][..., 0]

    def lipschitz_obstacle(self) -> str | None:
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
        obstacle = self.lipschitz_obstacle()
        meaning = f"no guide, since {obstacle}" if obstacle else "at most 0 is sufficient"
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
