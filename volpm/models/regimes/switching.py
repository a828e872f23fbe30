"""Markov switching between any models of one series."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from volpm.arguments import whole_number
from volpm.data.sample import Term
from volpm.errors import ModelError
from volpm.models.core.declaration import Declaration
from volpm.models.core.names import Tensor
from volpm.models.laws import ShockLaw
from volpm.models.regimes import chain, forecasts
from volpm.models.regimes.layout import SwitchingLayout
from volpm.models.regimes.step import SwitchingStep
from volpm.models.tree.observed import Observed
from volpm.models.tree.programs import resting_state, state_slices
from volpm.models.tree.specification import Part, Shocks, Specification, Start, picked
from volpm.models.univariate.model import Model
from volpm.notes import Note

#: Starting points. Equal regimes are a saddle, so none has them. Each gives the variances of the
#: calmest and the wildest regime over that of the returns, their chances of ending, and which of
#: the family's own starting points they take.
STARTS = (
    ((0.5, 5.0), (0.02, 0.04), (0, 0)),
    ((0.5, 5.0), (0.5, 0.3), (1, 2)),
    ((0.5, 5.0), (0.02, 0.04), (2, 0)),
    ((0.5, 5.0), (0.005, 0.005), (1, 2)),
    ((0.5, 5.0), (0.5, 0.3), (2, 0)),
    ((0.5, 5.0), (0.05, 0.7), (1, 2)),
    ((0.6, 1.8), (0.5, 0.3), (0, 0)),
    ((0.6, 1.8), (0.005, 0.005), (1, 2)),
    ((0.5, 5.0), (0.5, 0.3), (0, 2)),
    ((0.2, 1.8), (0.05, 0.7), (2, 0)),
)

#: A regime is empty with fewer expected periods than this for each of its parameters.
FEWEST_PERIODS = 3


@dataclass(frozen=True)
class MarkovSwitching(Specification):
    """Haas, Mittnik and Paolella's (2004) model: a hidden chain chooses each period's regime.

    Each regime has its own variance and shock shape, and every variance runs on the observed
    returns. The mean is shared. A fit numbers equal models from the calmest, and
    ``transition[i,j]`` is the probability of moving from ``i`` to ``j``.

    Parameters
    ----------
    model : Family, Recursion or Model, or a list of those
        One for every regime, or a list with each regime's own.
    regimes : int
        From 2 to 4. A list gives it by its length.

    Examples
    --------
    >>> import volpm as vp
    >>> MarkovSwitching(vp.GARCH()).labels[3:]
    ('omega_1', 'alpha_1[1]', 'beta_1[1]', 'transition[0,1]', 'transition[1,0]')
    """

    model: Any
    regimes: int = 2

    def __post_init__(self) -> None:
        listed = isinstance(self.model, list | tuple)
        models = tuple(map(_regime, self.model if listed else [self.model]))
        if listed and self.regimes not in (2, len(models)):
            raise ModelError(f"The list gives {len(models)} regimes. Drop regimes=.")
        count = whole_number("regimes", len(models) if listed else self.regimes, 2, 4)
        object.__setattr__(self, "model", models if len(set(models)) > 1 else models[0])
        object.__setattr__(self, "regimes", count)
        if len({model.mean for model in models}) > 1:
            raise ModelError(
                "The regimes share their mean. Give each the same, as in "
                "vp.Model(vp.GJR(), mean=vp.Constant())."
            )
        observing = {
            (type(m.family).observations, *(m.terms[m.drivers[k] - 1] if k else 0 for k in m.order))
            for m in models
        }
        if len(observing) > 1:
            raise ModelError(
                "These regimes observe different series, so their densities cannot be weighed "
                "against one another. Choose models of the same series."
            )
        _ = self.layout  # A model past the limits is refused at once.

    @cached_property
    def models(self) -> tuple[Model, ...]:
        return self.model if isinstance(self.model, tuple) else (self.model,) * self.regimes

    @property
    def name(self) -> str:
        return f"{self.regimes}-regime {' / '.join(dict.fromkeys(m.name for m in self.models))}"

    @property
    def label(self) -> str:
        return f"{self.regimes}-regime {' / '.join(dict.fromkeys(m.label for m in self.models))}"

    @cached_property
    def layout(self) -> SwitchingLayout:
        return SwitchingLayout(self.models, self.added(self.models[0].mean))

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """A column at a lag stands once, however many regimes read it."""
        return tuple(dict.fromkeys(term for model in self.models for term in model.terms))

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        return tuple(
            Part(model, at, np.array([*map(self.terms.index, model.terms)], dtype=int))
            for model, at in zip(self.models, self.layout.regimes, strict=True)
        )

    def with_parts(self, models: Sequence[Specification]) -> MarkovSwitching:
        return replace(self, model=tuple(models))

    @property
    def shock_laws(self) -> tuple[ShockLaw, ...]:
        return ()

    def shapes(self, theta: np.ndarray) -> list[dict[str, np.ndarray]]:
        return []

    def transitions(self, theta: Sequence[Tensor] | np.ndarray) -> chain.Matrix:
        """A row is the regime that is left. `theta` has the parameters along its first axis."""
        at = self.layout.positions["transition"]
        return chain.transition_matrix(self.regimes, (theta[k] for k in at))

    @cached_property
    def _one_mean(self) -> bool:
        return not any(model.mean.in_mean or model.has_own_mean for model in self.models)

    def lower(self, parameters: Sequence[Tensor]) -> SwitchingStep:
        return self._step(parameters, self.transitions(parameters))

    def _step(self, parameters: Sequence[Tensor], matrix: chain.Matrix | None) -> SwitchingStep:
        steps = [model.lower(picked(parameters, at)) for model, at, _ in self.parts]
        shared = self.models[0].mean.constraints(self.layout.named(parameters))
        return SwitchingStep(
            steps, [part.terms for part in self.parts], matrix, self._one_mean, shared
        )

    def initial_points(self, observed: Observed) -> Iterator[np.ndarray]:
        return self.filled(self.points_at(observed.mean_start[1]), observed)

    def points_at(self, variance: float) -> Iterator[np.ndarray]:
        """Of different models, the first may be the calmest or the wildest."""
        count, at = self.regimes, list(self.layout.positions["transition"])
        for levels, endings, choices in STARTS:
            for way in (1, -1) if isinstance(self.model, tuple) else (1,):
                theta = np.zeros(len(self.layout))
                for k, level in enumerate(np.geomspace(*levels, count)):
                    model, own, _ = self.parts[::way][k]
                    theta[own] = [*islice(model.points_at(level * variance), 1 + choices[k > 0])][
                        -1
                    ]
                theta[at] = np.repeat(np.geomspace(*endings, count)[::way], count - 1) / (count - 1)
                yield theta

    def _by_regime(self, observed: Observed, theta: np.ndarray, name: str) -> np.ndarray:
        return observed.paths(theta, *(f"state:{name}[{k}]" for k in range(self.regimes)))

    def regime_probabilities(self, observed: Observed, theta: np.ndarray) -> np.ndarray:
        names = (f"carried:filtered[{k}]" for k in range(1, self.regimes))
        filtered = chain.whole(observed.paths(theta, *names))
        return np.array([self._by_regime(observed, theta, "predicted"), filtered]).clip(0, 1)

    def calmest_first(self, observed: Observed, theta: np.ndarray) -> np.ndarray:
        return self._by_regime(observed, theta, "variance").mean(axis=1).argsort(kind="stable")

    def relabelling(self, observed: Observed, theta: np.ndarray) -> np.ndarray:
        calmest, order = self.calmest_first(observed, theta), np.arange(self.regimes)
        for model in set(self.models):
            alike = [k for k, own in enumerate(self.models) if own == model]
            order[alike] = [k for k in calmest if k in alike]
        return self.layout.reordered(order)

    @property
    def fewer_regimes(self) -> Specification:
        """Without the last."""
        fewer = self.models[0] if self.regimes == 2 else MarkovSwitching(self.models[:-1])
        return fewer.under(self.rules)

    def resting(self, theta: np.ndarray, levels: Sequence[float], variance: float | None) -> Start:
        return resting_state(self, theta, levels, variance)

    def expected_variance(
        self, theta: np.ndarray, state: np.ndarray, x: np.ndarray, shocks: Shocks = None
    ) -> np.ndarray | None:
        if not self._one_mean:
            return None
        matrix: np.ndarray = np.array(self.transitions(theta.T))
        chances = np.einsum("jd,jld->ld", chain.whole(state[:, 1 - self.regimes :].T), matrix)
        regimes = [(part, state[:, past]) for part, past in state_slices(self)]
        variance = forecasts.expected_variance(regimes, theta, chances, matrix, x)
        return None if variance is None else variance[None]

    def linear_mean(self, theta: np.ndarray, state: np.ndarray, x: np.ndarray) -> np.ndarray:
        (model, at, terms), past = next(state_slices(self))
        both = model.linear_mean(theta[:, at], state[:, past], x[:, terms])
        return both if self._one_mean else both + np.nan

    def estimate_notes(
        self, observed: Observed, theta: np.ndarray, free: np.ndarray
    ) -> Iterator[Note]:
        filtered = self.regime_probabilities(observed, theta)[1, :, observed.skip :]
        variances = self._by_regime(observed, theta, "variance")[:, observed.skip :]
        fewer = f"Use {'the family alone' if self.regimes == 2 else f'regimes={self.regimes - 1}'}"
        for k, (periods, own) in enumerate(zip(filtered.sum(axis=1), variances, strict=True)):
            if periods < FEWEST_PERIODS * len(self.models[k].labels):
                yield Note(
                    "unidentified",
                    f"Regime {k} is all but empty: it holds about {periods:.0f} period(s), too few "
                    f"to estimate its parameters. {fewer}, with shocks=vp.StudentT() for outliers.",
                )
            elif np.median(own) < 1e-5 * observed.mean_start[1]:
                yield Note(
                    "collapsed",
                    f"Regime {k} has collapsed on returns that do not move, where the likelihood "
                    "has no maximum. Drop the periods without trading, as in y[y != 0].",
                )
            elif k and np.abs(np.log(own / variances[k - 1])).mean() < 0.02:
                yield Note(
                    "unidentified",
                    f"Regimes {k - 1} and {k} have nearly the same variance, so the transitions "
                    f"between them may say little. {fewer}.",
                )

    def printed(self) -> list[str]:
        chosen = f"In regime k of {self.regimes}, which follows a Markov chain:"
        return [chosen, *dict.fromkeys(line for model in self.models for line in model.printed())]


@dataclass(frozen=True)
class KnownRegimes(MarkovSwitching):
    """The process itself, whose last terms say which regime holds. Nothing is filtered."""

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        return (*super().terms, *(Term(f"regime {k}", 0) for k in range(1, self.regimes)))

    def lower(self, parameters: Sequence[Tensor]) -> SwitchingStep:
        return self._step(parameters, None)


def switching(model: Specification) -> MarkovSwitching:
    """For what only regimes have."""
    if not isinstance(model, MarkovSwitching):
        raise ModelError(f"{model.name} has no regimes: see vp.MarkovSwitching.")
    return model


def _regime(given: object) -> Model:
    plain = isinstance(given, Declaration | type) and getattr(given, "width", 1) == 1
    if not isinstance(model := Model(given) if plain else given, Model) or model.width > 1:  # type: ignore[arg-type]
        raise ModelError(
            "A regime is a family or a recursion of one series, such as vp.GJR(), or a vp.Model of "
            f"one, not {given!r:.60}."
        )
    return model
