"""The joint prior of a model's parameters, as a program of the engine."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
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

from volpm.bayes.default_priors import STATIONARY, Defaults, persistence
from volpm.bayes.evaluating import interpreted, known_shape, support, without_compiler
from volpm.engine.codegen.kernel import Call
from volpm.engine.program import BUILDING, Program
from volpm.errors import ModelError


@dataclass(frozen=True, eq=False)
class Belief:
    """Independent priors by block, the user's in `given` and the defaults elsewhere.

    The data's units are settings of the program, so new data compile nothing.
    """

    #: Of one series; of several in a subclass.
    likelihood: Any
    given: Mapping[str, Any]
    fixed: Mapping[int, float]
    stationary: bool

    def __reduce__(self) -> tuple[Any, ...]:
        return Belief, (self.likelihood, self.given, self.fixed, self.stationary)

    @property
    def constraints(self) -> tuple[str, ...]:
        return (STATIONARY,) if self.stationary else ()

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the parameter space and the priors' supports meet."""
        layout = self.likelihood.model.layout
        lower, upper = layout.lower.copy(), layout.upper.copy()
        for name, dist in self.given.items():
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
    def _graph(self) -> tuple[list[Any], list[Any], list[Any]]:
        model, layout = self.likelihood.model, self.likelihood.model.layout
        theta, *symbols = ([pt.dscalar() for _ in layout.labels] for _ in range(4))
        defaults, variance = Defaults(*symbols), pt.dscalar()
        terms = [pt.constant(0.0, dtype="float64")]
        for name, block in layout.blocks.items():
            positions, dist = layout.positions[name], self.given.get(name)
            free = [k for k in positions if k not in self.fixed]
            if dist is None:
                power = theta[layout.positions.get(block.units, (0,))[0]]  # type: ignore[arg-type]
                for k in free:
                    law, arguments = defaults.law(model, block, k, power)
                    terms.append(pm.logp(law.dist(**arguments), theta[k]))
            elif not dist.ndim:
                terms += [pm.logp(dist, theta[k]) for k in free]
            elif free:
                joint = pm.logp(dist, pt.stack([theta[k] for k in positions]))
                terms += [joint[positions.index(k)] for k in free] if joint.ndim else [joint]
        outputs = [pt.add(*terms, 0.0)]
        if self.stationary:
            outputs.append(1 - persistence(model, theta, variance))
        return theta, [*symbols[0], *symbols[1], *symbols[2], variance], outputs

    @cached_property
    def _program(self) -> Program:
        with BUILDING, without_compiler():
            theta, settings, outputs = self._graph
            plainly = in2out(local_remove_check_parameter, constant_folding)
            outputs = rewrite_graph(outputs, include=(), custom_rewrite=plainly, clone=False)
            if any(isinstance(item.type, RandomGeneratorType) for item in ancestors(outputs)):
                raise ModelError(
                    "A prior depends on another random variable. Give its arguments as numbers, "
                    "or write the whole model with vp.Process."
                )
            names = ("density", *self.constraints)
            return Program(theta, settings, [], dict(zip(names, outputs, strict=True)))

    @cached_property
    def _settings(self) -> list[float]:
        defaults = Defaults.of(self.likelihood)
        return [*defaults.centre, *defaults.scale, *defaults.slope, self.likelihood.mean_start[1]]

    def call(self, theta: np.ndarray, *, hessian: bool) -> Call:
        """The log density and each constraint, with derivatives, ready to run at `theta`."""
        kernel = self._program.derivatives("density", *self.constraints, hessian=hessian)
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
