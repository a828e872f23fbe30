"""The joint prior of a model's parameters, as a program of the engine."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.utils import local_remove_check_parameter
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomGeneratorType
from pytensor.tensor.rewriting.basic import constant_folding
from scipy.special import betaln

from volpm.bayes.evaluating import (
    INTERPRETED,
    at_points,
    interpreted,
    known_shape,
    support,
    without_compiler,
)
from volpm.bayes.priors.choices import Choices, dist_in_words
from volpm.bayes.priors.defaults import Chain, chain_of
from volpm.bayes.priors.links import Logistic
from volpm.bayes.priors.scales import Scales
from volpm.engine.building import BUILDING
from volpm.engine.codegen.kernel import Call
from volpm.engine.program import Program
from volpm.errors import ModelError
from volpm.models.core.step import real
from volpm.models.tree.likelihood import Likelihood
from volpm.models.tree.long_run import STATIONARY, persistence
from volpm.models.tree.specification import picked

_PROGRAMS: dict[Any, Program] = {}

#: The draws that measure how much of a prior meets the constraints.
TRIALS = 20_000


@dataclass(frozen=True, eq=False)
class Prior:
    """The user's laws in `choices`, which are independent, and the default chain given those.

    The data's units are settings of the program, so new data compile nothing.
    """

    likelihood: Likelihood
    choices: Choices
    fixed: Mapping[int, float]

    def __reduce__(self) -> tuple[Any, ...]:
        return Prior, (self.likelihood, self.choices, self.fixed)

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the parameter space and the priors' supports meet."""
        layout = self.likelihood.model.layout
        lower, upper = layout.lower.copy(), layout.upper.copy()
        for name, dist in self.choices.given.items():
            _check_arguments(name, dist)
            at, (low, high) = list(layout.positions[name]), support(f"The prior of {name}", dist)
            lower[at], upper[at] = np.maximum(lower[at], low), np.minimum(upper[at], high)
            if not (lower[at] < upper[at]).all():
                raise ModelError(
                    f"The prior of {name} has no mass in its range "
                    f"{layout.blocks[name].range_text}. Choose one that has."
                )
        return lower, upper

    @cached_property
    def chain(self) -> Chain:
        model = self.likelihood.model
        given = (k for name in self.choices.given for k in model.layout.positions[name])
        return chain_of(model, frozenset((*given, *self.fixed)), self.choices.stationary)

    @cached_property
    def scales(self) -> list[float]:
        """The values of the chain's."""
        return [*map(float, Scales.of(self.likelihood).flat)]

    @property
    def stationary(self) -> Any:
        """What is positive where the persistence, or that of every regime, is below 1."""
        model, chain = self.likelihood.model, self.chain
        variance = pt.exp(chain.scales.log_variance[0])
        parts = model.parts or model.margins
        each = (persistence(own, picked(chain.theta, at), variance) for own, at, _ in parts)
        return 1 - reduce(pt.maximum, each)

    def _graph(self) -> dict[str, Any]:
        layout, theta = self.likelihood.model.layout, self.chain.theta
        terms = [real(0), *(link.log_density(theta[k]) for k, link in self.chain.links.items())]
        if layout.correlation:
            # LKJ's density is proportional to det(R)^(eta - 1).
            factor, eta = layout.correlation.symbolic_factor(theta), self.choices.eta
            terms += [2 * (eta - 1) * pt.log(row[-1]) for row in factor]
            terms.append(real(-_lkj_constant(len(factor), eta)))
        for name, dist in self.choices.given.items():
            positions = layout.positions[name]
            free = [k for k in positions if k not in self.fixed]
            if not dist.ndim:
                terms += [pm.logp(dist, theta[k]) for k in free]
            elif free:
                joint = pm.logp(dist, pt.stack([theta[k] for k in positions]))
                terms += [joint[positions.index(k)] for k in free] if joint.ndim else [joint]
        outputs = {"density": pt.add(*terms, 0.0)}
        return outputs | ({STATIONARY: self.stationary} if self.choices.stationary else {})

    @cached_property
    def _program(self) -> Program:
        if self.choices.given:
            return self._built()
        if (key := (self.chain, self.choices.eta)) not in _PROGRAMS:
            _PROGRAMS[key] = self._built()
        return _PROGRAMS[key]

    def _built(self) -> Program:
        with BUILDING, without_compiler():
            theta, settings, named = self.chain.theta, self.chain.scales.flat, self._graph()
            plainly = in2out(local_remove_check_parameter, constant_folding)
            outputs = clone_replace([*named.values()])  # Other priors share the chain's graph.
            outputs = rewrite_graph(outputs, (), custom_rewrite=plainly, clone=False)
            if any(isinstance(item.type, RandomGeneratorType) for item in ancestors(outputs)):
                raise ModelError(
                    "A prior depends on another random variable. Give its arguments as numbers, "
                    "or write the whole model with vp.Process."
                )
            return Program(theta, settings, [], dict(zip(named, outputs, strict=True)))

    def in_words(self) -> tuple[tuple[str, str], ...]:
        """Each sampled label, and its law."""
        model, said = self.likelihood.model, []
        for k, (label, block) in enumerate(zip(model.labels, model.layout.owners, strict=True)):
            if k in self.fixed or k in model.derived:
                continue
            if model.layout.correlation and k >= model.layout.correlation.first:
                law = f"LKJCorr(n={model.width}, eta={self.choices.eta:g})"
            elif (dist := self.choices.given.get(block.name)) is not None:
                law = dist_in_words(dist)
            else:
                law = self._link_in_words(k)
            said.append(
                (label, f"{law}, with a persistence below 1" if self.choices.stationary else law)
            )
        return tuple(said)

    def _link_in_words(self, k: int) -> str:
        link, block = self.chain.links[k], self.likelihood.model.layout.owners[k]
        words, law, symbols = (
            f"{link.words}, on {block.range_text}",
            link.laws[0],
            self.chain.scales.flat,
        )
        if not isinstance(law, Logistic) or "," in link.words or isinstance(block.units, str):
            return words
        return words.replace(
            ",",
            "({:.4g}, {:.4g}),".format(*at_points(law[:2], symbols, np.array([self.scales]))[:, 0]),
            1,
        )

    def _scalars(self, theta: np.ndarray) -> np.ndarray:
        scales = np.broadcast_to(self.scales, (*theta.shape[:-1], len(self.scales)))
        return np.concatenate([theta, scales], axis=-1)

    def call(self, theta: np.ndarray, *, hessian: bool) -> Call:
        """The log density and each constraint, with derivatives, ready to run at `theta`."""
        kernel = self._program.derivatives(*self._program.outputs, hessian=hessian)
        return Call(kernel, self._scalars(theta), [])

    def judge(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row: if it meets the constraints, and its log density before `log_mass`."""
        likelihood = self.likelihood
        prior = self._program.values(*self._program.outputs)(self._scalars(thetas), [])[0]
        inside = (prior[:, 1:] > 0).all(axis=1)
        if names := likelihood.density.slacks:
            inside &= (likelihood.run(likelihood.density.values(*names), thetas)[0] > 0).all(axis=1)
        return np.asarray(inside), prior[:, 0]

    def log_posterior(self, thetas: np.ndarray) -> np.ndarray:
        """That density times the likelihood, for each row; minus infinity outside the space."""
        likelihood, (inside, logs) = self.likelihood, self.judge(thetas)
        logs = logs + likelihood.run(likelihood.density.values("total"), thetas)[0][:, 0]
        return np.where(inside & np.isfinite(logs), logs, -np.inf)

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Before any are discarded at a constraint. Constant correlations are left at zero."""
        layout = self.likelihood.model.layout
        thetas = np.zeros((count, len(layout)))
        for name, dist in self.choices.given.items():
            at = list(layout.positions[name])
            size = (count,) if dist.owner.op.ndim_supp else (count, len(at))
            try:
                with without_compiler():
                    drawn = pm.draw(change_dist_size(dist, size), random_seed=rng, mode=INTERPRETED)
            except NotImplementedError:
                raise ModelError(
                    f"The prior of {name} is improper, so the model has no evidence. Sample again "
                    "under a proper one, such as the default."
                ) from None
            thetas[:, at] = drawn
        thetas[:, [*self.fixed]] = [*self.fixed.values()]
        self.chain.draw(thetas, self.scales, self.chain.links, rng)
        return self.likelihood.completed(thetas)

    @cached_property
    def log_mass(self) -> tuple[float, float]:
        """The logarithm of the share of the `draws` within the parameter space, and its error."""
        layout = self.likelihood.model.layout
        if not (self.chain.known or self.chain.curved or self.choices.stationary):
            return 0.0, 0.0
        thetas = self.draws(TRIALS, np.random.default_rng(0))
        inside = ((thetas >= layout.lower) & (thetas <= layout.upper)).all(axis=1)
        if not (count := np.count_nonzero(inside & self.judge(thetas)[0])):
            raise ModelError(
                "No draw of the prior meets the model's constraints. Widen the priors."
            )
        return math.log(count / TRIALS), math.sqrt(1 / count - 1 / TRIALS)


def _lkj_constant(size: int, eta: float) -> float:
    """The logarithm of the integral of ``det(R)^(eta - 1)`` (Lewandowski, Kurowicka and Joe)."""
    left = np.arange(1, size)
    shapes = eta + (left - 1) / 2
    return float(left @ ((2 * shapes - 1) * math.log(2) + betaln(shapes, shapes)))


def _check_arguments(name: str, dist: Any) -> None:
    """Refuse a distribution with impossible arguments, since the program does not check them."""
    try:
        with np.errstate(all="ignore"):
            interpreted([], pm.logp(dist, np.full([n or 1 for n in known_shape(dist)], 0.5)))()
    except pm.logprob.utils.ParameterValueError as error:
        reason = str(error).splitlines()[0]
        raise ModelError(f"The prior of {name} needs {reason}. Correct its arguments.") from None
