"""Two implementations of NUTS on a `Target`, behind one signature."""

from __future__ import annotations

import logging
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Apply

from volpm.bayes.evaluating import INTERPRETED
from volpm.bayes.sampling.target import LogDensity, Target
from volpm.bayes.versions import DifferentiableOp, datasets

#: nutpie's names for the statistics that are kept, and ArviZ's.
STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "step_size": "step_size",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "mean_tree_accept": "acceptance_rate",
}


@dataclass(frozen=True)
class Options:
    """The options of `volpm.sample` that concern the sampler."""

    sampler: str
    draws: int
    tune: int
    chains: int
    cores: int | None
    target_accept: float
    progressbar: bool
    #: One draw in so many is kept.
    thinning: int = 1


class Chains(NamedTuple):
    """Coordinates as ``(chain, draw, coordinate)``, and statistics as ``(chain, draw)``."""

    coordinates: np.ndarray
    statistics: dict[str, np.ndarray]


def _chains(idata: Any) -> Chains:
    groups = datasets(idata)
    recorded = groups["sample_stats"]
    statistics = {name: recorded[name].to_numpy() for name in STATISTICS.values()}
    return Chains(groups["posterior"]["v"].to_numpy(), statistics)


def with_nutpie(target: Target, options: Options, seed: int) -> Chains:
    """The compiled loops are called directly, so no graph has to be compiled first."""
    import nutpie
    import pyarrow as pa
    from nutpie.compiled_pyfunc import from_pyfunc

    target.jittered(seed)  # Whatever must be compiled is, before the threads start.
    compiled = from_pyfunc(
        target.size,
        target.log_density,
        lambda *_: lambda v: {"v": np.array(v)},
        [np.dtype("float64")],
        [(target.size,)],
        ["v"],
        make_initial_point_fn=target.jittered,
    )
    running = nutpie.sample(
        compiled,
        draws=options.draws,
        tune=options.tune,
        chains=options.chains,
        cores=options.cores or 1,
        seed=seed,
        save_warmup=False,
        progress_bar=options.progressbar,
        target_accept=options.target_accept,
        return_raw_trace=True,
        blocking=False,
    )
    # Left to block, nutpie would swallow Ctrl-C, and pad the chains with NaN.
    try:
        draws, recorded = running.wait().get_arrow_trace()
    except BaseException:
        with suppress(Exception):
            running.cancel()
        raise

    def stacked(tables: Any, name: str) -> np.ndarray:
        columns = (table.column(name)[-options.draws :] for table in map(pa.record_batch, tables))
        flat = (column.flatten() if column.type.num_fields else column for column in columns)
        return np.array([column.to_numpy(zero_copy_only=False) for column in flat])

    statistics = {name: stacked(recorded, theirs) for theirs, name in STATISTICS.items()}
    return Chains(stacked(draws, "v").reshape(options.chains, options.draws, -1), statistics)


class _Interrupted(BaseException):
    """Ctrl-C, under a name that PyMC's sampler does not take for a request to end one chain."""


@contextmanager
def _interrupts_raised() -> Iterator[None]:
    handler: Any = signal.getsignal(signal.SIGINT)

    def hear(*arguments: Any) -> None:
        try:
            handler(*arguments)
        except KeyboardInterrupt:
            if os.getpid() != parent:  # A forked worker stops as PyMC expects.
                raise
            raise _Interrupted from None

    parent = os.getpid()
    if watched := callable(handler) and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, hear)
    try:
        yield
    except _Interrupted:
        raise KeyboardInterrupt from None
    finally:
        if watched:
            signal.signal(signal.SIGINT, handler)


class _Density(DifferentiableOp):
    """A target's log density and its gradient, as an op."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self._evaluate: LogDensity | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Density, (self.target,)

    def make_node(self, v: Any) -> Apply:
        return Apply(self, [v], [pt.dscalar(), v.type()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        self._evaluate = self._evaluate or self.target.log_density()
        value, outputs[1][0] = self._evaluate(np.array(inputs[0]))
        outputs[0][0] = np.asarray(value)

    def output_shapes(self, shapes: Any) -> list[Any]:
        return [(), shapes[0]]

    def cotangents_of(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0] * outputs[1]]


def with_pymc(target: Target, options: Options, seed: int) -> Chains:
    """PyMC's own NUTS, in as many processes as `cores`."""
    seeds = np.random.SeedSequence(seed).generate_state(options.chains)
    logger = logging.getLogger("pymc")
    level = logger.level
    # PyMC's messages would name the coordinates, which mean nothing to the user.
    logger.setLevel(logging.ERROR)
    try:
        with (
            _interrupts_raised(),
            pytensor.config.change_flags(cxx="", mode=INTERPRETED),
            warnings.catch_warnings(),
            pm.Model(model=None),
        ):
            warnings.filterwarnings("ignore", "overflow encountered", RuntimeWarning)
            pm.Potential("density", _Density(target)(pm.Flat("v", shape=target.size))[0])
            idata = pm.sample(
                options.draws,
                tune=options.tune,
                chains=options.chains,
                cores=options.cores,
                random_seed=seed,
                nuts_sampler="pymc",
                init="adapt_diag",
                initvals=[{"v": target.jittered(int(each))} for each in seeds],
                target_accept=options.target_accept,
                progressbar=options.progressbar,
                compute_convergence_checks=False,
            )
    finally:
        logger.setLevel(level)
    return _chains(idata)


SAMPLERS = {"nutpie": with_nutpie, "pymc": with_pymc}
