"""Run one function over many items: in this process, on local cores or on an executor."""

from __future__ import annotations

import gc
import io
import math
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import traceback
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain, count, islice
from types import FunctionType
from typing import Any, TypeVar

import cloudpickle

from volpm.errors import ModelError

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

_FORK_SECONDS, _SPAWN_SECONDS = 0.05, 3.0  # what starting workers costs
_COMPILE_SECONDS = 3.0  # a first item that takes longer is slow in itself
_CHUNK_SECONDS, _CHUNK_ITEMS = 0.1, 512
_CHUNKS_PER_WORKER = 3
_QUIET_SECONDS = 0.5  # shorter work shows no bar


@dataclass(frozen=True)
class Fetched:
    """Bulky items of plain data. A forked worker fetches its own, from the memory it inherits."""

    count: int
    fetch: Callable[[int], Any]

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Any]:
        return map(self.fetch, range(self.count))


#: What forked workers fetch from. Only a process with one thread forks, so one slot will do.
_inherited: list[Fetched] = []


def run(
    function: Callable[[Shared, Item], Result],
    shared: Shared,
    items: Iterable[Item],
    *,
    executor: Executor | None = None,
    total: int | None = None,
    description: str = "Working",
) -> list[Result]:
    """Return ``[function(shared, item) for item in items]``, wherever it is computed.

    Parameters
    ----------
    function : callable
        Changes neither argument, and takes any seed from them: a lost item is run again. The
        first exception, in the items' order, stops the run and is raised.
    shared : object
        What all items need. It travels with every chunk, so an item's own data goes in the item.
    items : iterable
        Read a few chunks ahead of the results, never all at once.
    executor : concurrent.futures.Executor, optional
        Runs every item, and is left open. By default the work starts in this process and moves to
        local cores (at most ``VOLPM_WORKERS``) once its pace shows that this saves time. A run
        inside a run stays where it is.
    total : int, optional
        The number of items, where they have no length.
    description : str
        The label of the progress bar, which appears on a terminal only.

    Examples
    --------
    >>> run(pow, 2, range(5))
    [1, 2, 4, 8, 16]
    """
    if executor is not None and not isinstance(executor, Executor):
        raise ModelError(
            f"executor must be a concurrent.futures.Executor, not a {type(executor).__name__}. "
            "For Dask, pass client.get_executor()."
        )
    if getattr(_thread, "working", False):
        return [function(shared, item) for item in items]
    total = len(items) if isinstance(items, Sized) else total
    # The caller limits BLAS too: the limit is process-wide, and a pool's threads cannot lower it.
    with _working(), _progress(description, total) as report:
        job = _Job(partial(function, shared), iter(items), total, [], report)
        if executor is None:
            _run_locally(job, items)
        elif isinstance(executor, ThreadPoolExecutor):
            _distribute(job, executor, None)
        else:
            _distribute(job, executor, _Parcel.of(job.call))
    return job.results


@dataclass
class _Job:
    call: Callable[[Any], Any]
    items: Iterator[Any]
    total: int | None
    results: list[Any]
    report: Callable[[int], None]

    def run_here(self) -> Iterator[None]:
        """Compute the next items in this thread, pausing after each."""
        for item in self.items:
            self.results.append(self.call(item))
            self.report(len(self.results))
            yield


def _run_locally(job: _Job, items: Iterable[Any]) -> None:
    limit, fork = _worker_limit(), _fork_is_safe()
    with ExitStack() as stack:
        if limit > 1:
            workers, pace = _work_until_a_pool_pays(job, _FORK_SECONDS if fork else _SPAWN_SECONDS)
            if workers > 1 and isinstance(items, Fetched) and _fork_is_safe():
                _inherited.append(items)
                stack.callback(_inherited.clear)
                job.call = partial(_on_inherited, job.call)
                job.items = iter(range(len(job.results), len(items)))
            if workers > 1:
                _run_on_cores(job, min(workers, limit), pace)
        deque(job.run_here(), maxlen=0)


def _on_inherited(call: Callable[[Any], Any], position: int) -> Any:
    return call(_inherited[0].fetch(position))


def _work_until_a_pool_pays(job: _Job, start_up: float) -> tuple[int, float]:
    """Return how many workers the remaining items would repay, and the seconds per item."""
    began, untimed = time.perf_counter(), 0
    for _ in job.run_here():
        done, elapsed = len(job.results), time.perf_counter() - began
        if done == 1 and elapsed < _COMPILE_SECONDS:
            began, untimed = time.perf_counter(), 1
        elif elapsed >= start_up / 4:
            # Of an unknown number of items, expect as many again.
            left = done if job.total is None or job.total < done else job.total - done
            pace = elapsed / (done - untimed)
            if left > 1 and left * pace > 3 * start_up:
                return min(left, int(left * pace / start_up)), pace
    return 0, 0.0


def _run_on_cores(job: _Job, workers: int, pace: float) -> None:
    """Use local processes. Whatever they cannot do is left in ``job.items``."""
    import loky

    workers = min(workers, loky.cpu_count())  # which respects affinity and container quotas
    if workers < 2:
        return
    try:
        parcel = _Parcel.of(job.call)
        with _local_pool(workers) as pool:
            _distribute(job, pool, parcel, workers=workers, pace=pace)
    except (_CannotTravel, BrokenExecutor) as error:
        warnings.warn(f"Continuing on one core. {error}", RuntimeWarning, stacklevel=4)


def _worker_limit() -> int:
    setting = os.environ.get("VOLPM_WORKERS", "").strip()
    if setting and not (setting.isdecimal() and int(setting) > 0):
        raise ModelError(f"Set VOLPM_WORKERS to a positive integer, not {setting!r}.")
    if multiprocessing.parent_process() is not None:  # this is a worker of someone's pool
        return 1
    return int(setting) if setting else sys.maxsize


def _fork_is_safe() -> bool:
    """A fork copies the locks that other threads hold; notebooks and JAX have such threads."""
    return sys.platform == "linux" and threading.active_count() == 1 and "jax" not in sys.modules


@contextmanager
def _local_pool(workers: int) -> Iterator[Executor]:
    """Processes that never import the user's script, and that end with the block."""
    import loky

    context = multiprocessing.get_context("fork") if _fork_is_safe() else None
    threads = set(threading.enumerate())
    try:
        pool = loky.ProcessPoolExecutor(
            workers, context=context, initializer=_start_worker, initargs=(os.getpid(),)
        )
    except (OSError, NotImplementedError) as error:
        raise BrokenExecutor(f"This system starts no worker processes: {error}") from error
    try:
        with warnings.catch_warnings():
            # Python counts the idle threads of BLAS and of allocators, which survive a fork.
            warnings.filterwarnings("ignore", ".*multi-threaded.*fork", DeprecationWarning)
            pool.submit(int)
        yield pool
    finally:
        reader = getattr(getattr(pool, "_call_queue", None), "_reader", None)
        pool.shutdown(kill_workers=True)
        # loky leaves a thread writing to the dead workers, and while it lives no run can fork.
        if reader is not None:
            reader.close()
        for thread in set(threading.enumerate()) - threads:
            if thread.name == "QueueFeederThread":
                thread.join(timeout=1)


def _start_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C the parent ends its workers
    gc.freeze()  # a collection would copy every page inherited from the parent

    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.25)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=end_with_parent, daemon=True).start()


def _distribute(
    job: _Job, executor: Executor, call: _Parcel | None, *, workers: int = 0, pace: float = math.inf
) -> None:
    """Send the items in chunks sized by their pace; threads (no `call`) need no pickling."""
    flying: deque[tuple[Future, list[Any], list[Any]]] = deque()
    chunk: list[Any] = []
    future: Future
    sent, size, name = len(job.results), 1, uuid.uuid4().hex
    try:
        for turn in count():
            if turn % 64 == 0:  # a cluster may grow
                width = workers or _width(executor)
            while len(flying) < _CHUNKS_PER_WORKER * width:
                # Chunks shrink near the end, so that the workers finish together.
                left = math.inf if job.total is None or job.total < sent else job.total - sent
                limit = min(_CHUNK_SECONDS / pace, left / (2 * width), _CHUNK_ITEMS, 2 * size + 8)
                size = max(1, int(limit))
                if not (chunk := list(islice(job.items, size))):
                    break
                if call is None:
                    future, known = executor.submit(_work, job.call, chunk), []
                else:
                    parcel = _Parcel.of(chunk)
                    known = call.definitions + parcel.definitions
                    # Dask takes equal arguments for one task; the position tells chunks apart.
                    future = executor.submit(volpm_chunk, name, sent, call.data, parcel.data)
                flying.append((future, chunk, known))
                sent, chunk = sent + len(chunk), []
            if not flying:
                return
            future, _, known = flying[0]
            outcome = future.result()
            results, seconds, error = outcome if call is None else _read_reply(outcome, known)
            flying.popleft()
            if error is not None:
                raise error
            job.results.extend(results)
            job.report(len(job.results))
            pace = max(seconds / len(results), 1e-9)
    finally:
        job.items = chain(*(items for _, items, _ in flying), chunk, job.items)
        if not workers:  # a local pool is killed instead
            for future, _, _ in flying:
                future.cancel()


def _width(executor: Any) -> int:
    """How many tasks an executor runs at once. There is no public way to ask."""
    if hasattr(getattr(executor, "_client", None), "nthreads"):
        return max(2, sum(executor._client.nthreads().values()))
    return getattr(executor, "_max_workers", None) or 32


def _work(call: Callable[[Any], Any], items: list[Any]) -> tuple[list[Any], float, Any]:
    with _working():
        began = time.perf_counter()
        try:
            return [call(item) for item in items], time.perf_counter() - began, None
        except Exception as error:
            return [], 0.0, error


class _CannotTravel(ModelError):
    """Work or its result does not survive pickling."""


@contextmanager
def _travelling(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise _CannotTravel(
            f"{what} cannot pass between processes ({type(error).__name__}: {error}). Keep open "
            "files and locks out of it, and install the same packages on every worker."
        ) from error


@dataclass(frozen=True)
class _Parcel:
    """A pickle, with the classes and functions (those of ``__main__``) that it holds by value.

    Replies name these by position. Sent back by value, they would arrive as copies, and would
    overwrite the methods of the user's own classes.
    """

    data: bytes
    definitions: list[Any]

    @classmethod
    def of(cls, value: Any) -> _Parcel:
        stream = io.BytesIO()
        pickler = _RecordingPickler(stream)
        with _travelling("The work"):
            pickler.dump(value)
            pickler.dump(definitions := list(pickler.definitions))
        return cls(stream.getvalue(), definitions)


class _RecordingPickler(cloudpickle.Pickler):
    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream, protocol=4)
        self.definitions: list[Any] = []

    def reducer_override(self, value: Any) -> Any:
        reduced = super().reducer_override(value)
        if reduced is not NotImplemented and isinstance(value, type | FunctionType):
            self.definitions.append(value)
        return reduced


class _ReplyPickler(cloudpickle.Pickler):
    def __init__(self, stream: io.BytesIO, known: list[Any]) -> None:
        super().__init__(stream)
        self.positions = {id(value): position for position, value in enumerate(known)}

    def persistent_id(self, value: Any) -> int | None:
        return self.positions.get(id(value))


def _unpack(data: bytes) -> tuple[Any, list[Any]]:
    unpickler = pickle.Unpickler(io.BytesIO(data))
    with _travelling("The work"):
        return unpickler.load(), unpickler.load()


def _read_reply(data: bytes, known: list[Any]) -> Any:
    class Reader(pickle.Unpickler):
        def persistent_load(self, position: int) -> Any:
            return known[position]

    with _travelling("A result"):
        return Reader(io.BytesIO(data)).load()


def volpm_chunk(name: str, position: int, call_data: bytes, chunk_data: bytes) -> bytes:
    """Run a chunk in a worker. Dask's dashboard shows this function's name."""
    latest = getattr(_thread, "job", None)
    if latest is None or latest[0] != name:
        latest = _thread.job = (name, *_unpack(call_data))
    _, call, known = latest
    items, definitions = _unpack(chunk_data)
    results, seconds, error = _work(call, items)
    if error is not None:
        error.add_note("In a worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
    stream = io.BytesIO()
    with _travelling("A result" if error is None else f"The error {error!r}"):
        _ReplyPickler(stream, known + definitions).dump((results, seconds, error))
    return stream.getvalue()


_thread = threading.local()


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (it has a BLAS of its own, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def _working() -> Iterator[None]:
    """Mark this thread as at work, with BLAS on one thread: the count changes its rounding."""
    before, _thread.working = getattr(_thread, "working", False), True
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _thread.working = before


@contextmanager
def _progress(description: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the number of items done."""
    if not getattr(sys.stderr, "isatty", bool)():
        yield lambda done: None
        return
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        auto_refresh=False,  # its thread would rule out forking
        redirect_stdout=False,
        redirect_stderr=False,
    )
    task, due = bar.add_task(description, total=total), time.monotonic() + _QUIET_SECONDS

    def report(done: int) -> None:
        nonlocal due
        if time.monotonic() >= due:
            bar.update(task, completed=done, refresh=True)
            if not bar.live.is_started:
                stack.enter_context(bar)
            due = time.monotonic() + 0.1

    with ExitStack() as stack:
        yield report
