"""The joint prior of a model's parameters, as a program of the engine."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.utils import local_remove_check_parameter
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomGeneratorType
from pytensor.tensor.rewriting.basic import constant_folding

from volpm.bayes.evaluating import interpreted, known_shape, support, without_compiler
from volpm.bayes.priors.defaults import Choices, Defaults, dist_in_words, persistence
from volpm.engine.building import BUILDING
from volpm.engine.codegen.kernel import Call
from volpm.engine.program import Program
from volpm.errors import ModelError
from volpm.models.tree.likelihood import Likelihood
from volpm.models.tree.long_run import STATIONARY

_PROGRAMS: dict[Any, Program] = {}


@dataclass(frozen=True, eq=False)
class Prior:
    """Independent priors by block, the user's in `choices` and the defaults elsewhere.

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
    def _defaults(self) -> Defaults:
        return Defaults.of(self.likelihood)

    def _graph(self) -> tuple[list[Any], list[Any], dict[str, Any]]:
        model, layout = self.likelihood.model, self.likelihood.model.layout
        theta, centre, scale, slope = ([pt.dscalar() for _ in layout.labels] for _ in range(4))
        defaults = replace(self._defaults, centre=centre, scale=scale, slope=slope)
        terms, variance = [pt.constant(0.0, dtype="float64")], pt.dscalar()
        for name in layout.blocks:
            positions, dist = layout.positions[name], self.choices.given.get(name)
            free = [k for k in positions if k not in self.fixed]
            if model.layout.correlation and positions[0] == model.layout.correlation.first:
                # LKJ's density is proportional to det(R)^(eta - 1).
                factor = model.layout.correlation.symbolic_factor(theta)
                terms += [2 * (self.choices.eta - 1) * pt.log(row[-1]) for row in factor]
            elif dist is None:
                for k in free:
                    law, arguments = defaults.law(k, theta)
                    terms.append(pm.logp(law.dist(**arguments), theta[k]))
            elif not dist.ndim:
                terms += [pm.logp(dist, theta[k]) for k in free]
            elif free:
                joint = pm.logp(dist, pt.stack([theta[k] for k in positions]))
                terms += [joint[positions.index(k)] for k in free] if joint.ndim else [joint]
        outputs = {"density": pt.add(*terms, 0.0)}
        if self.choices.stationary:
            outputs[STATIONARY] = 1 - persistence(model, theta, variance)
        return theta, [*centre, *scale, *slope, variance], outputs

    @cached_property
    def _program(self) -> Program:
        if self.choices.given:
            return self._built()
        # The defaults' program holds no number of the data, but for the starting shapes.
        shapes = self._defaults.start[self.likelihood.model.layout.lower > 0].tolist()
        key = (self.likelihood.model, *self.choices[1:], tuple(self.fixed), *shapes)
        if key not in _PROGRAMS:
            _PROGRAMS[key] = self._built()
        return _PROGRAMS[key]

    def _built(self) -> Program:
        with BUILDING, without_compiler():
            theta, settings, named = self._graph()
            plainly = in2out(local_remove_check_parameter, constant_folding)
            outputs = rewrite_graph([*named.values()], (), custom_rewrite=plainly, clone=False)
            if any(isinstance(item.type, RandomGeneratorType) for item in ancestors(outputs)):
                raise ModelError(
                    "A prior depends on another random variable. Give its arguments as numbers, "
                    "or write the whole model with vp.Process."
                )
            return Program(theta, settings, [], dict(zip(named, outputs, strict=True)))

    @cached_property
    def _settings(self) -> list[float]:
        defaults = self._defaults
        variance = (self.likelihood.margins or [self.likelihood])[0].mean_start[1]
        return [*defaults.centre, *defaults.scale, *defaults.slope, variance]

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
                law = self._defaults.in_words(k)
            said.append(
                (label, f"{law}, with a persistence below 1" if self.choices.stationary else law)
            )
        return tuple(said)

    def call(self, theta: np.ndarray, *, hessian: bool) -> Call:
        """The log density and each constraint, with derivatives, ready to run at `theta`."""
        kernel = self._program.derivatives(*self._program.outputs, hessian=hessian)
        settings = np.broadcast_to(self._settings, (*theta.shape[:-1], len(self._settings)))
        return Call(kernel, np.concatenate([theta, settings], axis=-1), [])


def _check_arguments(name: str, dist: Any) -> None:
    """Refuse a distribution with impossible arguments, since the program does not check them."""
    try:
        with np.errstate(all="ignore"):
            interpreted([], pm.logp(dist, np.full([n or 1 for n in known_shape(dist)], 0.5)))()
    except pm.logprob.utils.ParameterValueError as error:
        reason = str(error).splitlines()[0]
        raise ModelError(f"The prior of {name} needs {reason}. Correct its arguments.") from None
