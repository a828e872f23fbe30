"""Some links of the default prior, as one random variable of PyMC."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from volpm.bayes.priors.defaults import Chain
from volpm.bayes.versions import shared_generator
from volpm.models.core.step import real, replaced

warnings.filterwarnings("ignore", "Numba will use object mode to run volpm_prior")


class BlockRV(RandomVariable):
    """Its input has the earlier parameters that it reads. An entry also reads those before it."""

    __props__ = (*RandomVariable.__props__, "chain", "positions", "scales", "vector")
    _print_name = ("Prior", "\\operatorname{Prior}")

    def __init__(
        self,
        *,
        chain: Chain,
        positions: tuple[int, ...],
        scales: tuple[float, ...],
        vector: bool,
        **given: Any,
    ) -> None:
        self.chain, self.positions, self.scales, self.vector = chain, positions, scales, vector
        fixed = {"name": "volpm_prior", "signature": "(p)->()", "dtype": pytensor.config.floatX}
        super().__init__(**(given | fixed))

    def __str__(self) -> str:
        return str(self.name)

    @cached_property
    def parents(self) -> list[int]:
        theta, links = self.chain.theta, self.chain.links
        read = set(ancestors([links[k].log_density(theta[k]) for k in self.positions]))
        return [k for k, symbol in enumerate(theta) if symbol in read and k not in self.positions]

    def given(self, theta: Sequence[Any]) -> Any:
        """The variable, from a tensor for each earlier parameter."""
        parents = pt.stack([theta[k] for k in self.parents]) if self.parents else real(np.zeros(1))
        size = (len(self.positions),) if self.vector else None
        return self.make_node(shared_generator(), size, parents).outputs[1]

    def at(self, outputs: Sequence[Any], parents: Any, values: Sequence[Any] = ()) -> list[Any]:
        """Tensors of the chain, at these parents and any values of its own."""
        chain = self.chain
        swaps = dict(zip(chain.scales.flat, map(real, self.scales), strict=True))
        swaps |= {
            chain.theta[k]: parents[(0,) * (parents.ndim - 1)][j]
            for j, k in enumerate(self.parents)
        }
        swaps |= {chain.theta[k]: own for k, own in zip(self.positions, values, strict=False)}
        return list(replaced([*map(real, outputs)], swaps))

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        parents, size = arguments
        shape = parents.shape[:-1] if size is None else tuple(size)
        batch, parents = (shape[:-1], parents[..., 0, :]) if self.vector else (shape, parents)
        thetas = np.zeros((*batch, len(self.chain.theta)))
        thetas[..., self.parents] = parents[..., : len(self.parents)]
        self.chain.draw(thetas.reshape(-1, thetas.shape[-1]), self.scales, self.positions, rng)
        return thetas[..., list(self.positions) if self.vector else self.positions[0]].astype(
            self.dtype
        )


@_logprob.register(BlockRV)
def _log_density(
    op: BlockRV, values: Any, rng: Any, size: Any, parents: Any, *_: Any, **__: Any
) -> Any:
    (value,), terms = values, []
    own = [real(value[j] if op.vector else value) for j in range(len(op.positions))]
    for k, x in zip(op.positions, own, strict=True):
        link = op.chain.links[k]
        outputs = (link.log_density(op.chain.theta[k]), link.lower, link.upper)
        density, lower, upper = op.at(outputs, parents, own)
        terms.append(pt.switch((x >= lower) & (x <= upper), density, -math.inf))
    return pt.stack(terms) if op.vector else terms[0]


@_support_point.register(BlockRV)
def _medians(op: BlockRV, rv: Any, rng: Any, size: Any, parents: Any, *_: Any) -> Any:
    theta, known = op.chain.theta, dict[Any, Any]()
    for k in (k for k in op.chain.links if k in op.positions):
        known[theta[k]] = replaced(op.chain.links[k].quantile(real(0.5), real(0)), known)
    values = op.at([known[theta[k]] for k in op.positions], parents)
    return (pt.stack(values) if op.vector else values[0]).astype(op.dtype)


class Scaled(Transform):
    """PyMC jitters its start by 1. Under this transform that is 0.1, which constraints survive."""

    name = "scaled"
    factor = 0.1

    def forward(self, value: Any, *inputs: Any) -> Any:
        return value / self.factor

    def backward(self, value: Any, *inputs: Any) -> Any:
        return value * self.factor

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.full_like(value, math.log(self.factor))


@transforms._default_transform.register(BlockRV)
def _transform(op: BlockRV, rv: Any) -> Any:
    """A lone parameter's range follows the earlier ones, so that no sampler meets its edge."""
    block, link = op.chain.model.layout.owners[op.positions[0]], op.chain.links[op.positions[0]]
    ends = (link.lower, link.upper) if len(op.positions) == 1 else (block.lower, block.upper)
    absent = [isinstance(end, float) and math.isinf(end) for end in ends]
    if all(absent):
        return Scaled() if op.chain.curved and not block.units else None
    if absent[1] and isinstance(ends[0], float) and ends[0] == 0:
        return transforms.log

    def bounds(rng: Any, size: Any, parents: Any, *_: Any) -> tuple[Any, ...]:
        pairs = zip(absent, op.at(ends, parents), strict=True)
        # PyMC's transform has the precision of the ends, which must be the variable's.
        return tuple(None if lacks else end.astype(op.dtype) for lacks, end in pairs)

    return transforms.Interval(bounds_fn=bounds)
