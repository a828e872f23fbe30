"""The loops inside PyTensor's JAX back end: the plain scan, batched and differentiated by JAX."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from pytensor.compile.mode import get_mode
from pytensor.graph.fg import FunctionGraph
from pytensor.link.jax.dispatch import jax_funcify

from volpm.bayes.loops import Loop, Paths, Pullback, Total


def _batched(op: Loop) -> Callable[..., Any]:
    """The op's named outputs as ``(name, batch)`` or ``(name, batch, period)``."""
    inner = FunctionGraph(op.inner_inputs, op.inner_outputs, clone=True)
    get_mode("JAX").excluding("inplace").optimizer.rewrite(inner)
    scan = jax_funcify(inner)

    def member(parameters: Any, settings: Any, columns: Any) -> Any:
        return jnp.stack(scan(*parameters, *settings, *columns))

    return jax.vmap(member, in_axes=(0, 0, 1), out_axes=1)  # type: ignore[no-any-return]


@jax_funcify.register(Total)
def _total(op: Total, **_: Any) -> Callable[..., Any]:
    outputs = _batched(op)

    def total(parameters: Any, settings: Any, columns: Any) -> Any:
        value, pull = jax.vjp(lambda p: outputs(p, settings, columns)[0], jnp.asarray(parameters))
        (gradient,) = pull(jnp.ones_like(value))
        return value, jnp.where(jnp.isfinite(value)[:, None], gradient, 0.0)

    return total


@jax_funcify.register(Paths)
def _paths(op: Paths, **_: Any) -> Callable[..., Any]:
    return _batched(op)


@jax_funcify.register(Pullback)
def _pullback(op: Pullback, **_: Any) -> Callable[..., Any]:
    outputs, of_series = _batched(op), op.of_series

    def pullback(*inputs: Any) -> Any:
        pull = jax.vjp(outputs, *map(jnp.asarray, inputs[:3]))[1]
        return pull(inputs[3] if of_series else inputs[3][..., 0])

    return pullback
