"""Between Python and machine code: addresses, callbacks, and how Ctrl-C reaches a long call."""

from __future__ import annotations

import ctypes
import math
import threading
from collections.abc import Callable, Generator
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import numpy as np

from volpm.progress import WAITING

_POINTER_TO_REAL = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p)


def address(array: np.ndarray) -> int:
    """Where an array's first entry lies."""
    try:  # This is three times as quick as `array.ctypes`.
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):  # It is read-only, strided or empty.
        return int(array.ctypes.data)


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """An empty array that starts on a line of the cache. A load across two takes twice as long."""
    size = math.prod(shape)
    room = np.empty(size + 8)
    return room[(first := -address(room) % 64 // 8) : first + size].reshape(shape)


def doubles_at(start: int, count: int) -> np.ndarray:
    """The vector that lies at an address."""
    return np.frombuffer((ctypes.c_double * int(count)).from_address(int(start)))  # type: ignore[call-overload]


def invoke(function: int, argument: int) -> None:
    """Call the machine code at the address `function`, with one pointer."""
    ctypes.CFUNCTYPE(None, ctypes.c_void_p)(int(function))(int(argument))


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (it has a BLAS of its own, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def one_blas_thread() -> AbstractContextManager[Any]:
    """More threads change the rounding, and on a busy machine they wait for each other."""
    return _blas().limit(limits=1)  # type: ignore[no-any-return]


class Callback:
    """``double f(void *)`` at `address`. After an exception it gives NaN, and tells `failed`."""

    def __init__(
        self, function: Callable[[int], Any], failed: Callable[[BaseException], Any]
    ) -> None:
        # Nothing can be raised through machine code. A pending Ctrl-C strikes as a function is
        # entered, before any `try`; a generator resumes inside one.
        def serve() -> Generator[float, int, None]:
            result = 0.0
            while True:
                try:
                    while True:
                        result = function((yield result)) or 0.0
                except GeneratorExit:
                    return
                except BaseException as error:
                    result = math.nan
                    failed(error)

        next(server := serve())
        self._function = _POINTER_TO_REAL(server.send)
        self.address: int = ctypes.cast(self._function, ctypes.c_void_p).value or 0


class Interrupts(threading.local):
    """Each thread's way to end its native call early. The routine calls `poll` now and then, which
    runs Python's signal handlers and looks at `cancelled`, and it stops once `halted` is set.
    """

    def __init__(self) -> None:
        self.halted = np.zeros(1, np.int64)
        self.errors: list[BaseException] = []
        self.cancelled = threading.Event()
        self.poll = Callback(self._polled, self.halt)

    def _polled(self, _: int) -> None:
        self.check()
        WAITING.show("Searching for the maximum")

    def check(self) -> None:
        if self.cancelled.is_set():
            raise CancelledError

    def halt(self, error: BaseException) -> None:
        self.errors.append(error)
        self.halted[0] = 1

    def raise_pending(self) -> None:
        """Raise what halted the last call, if anything did."""
        if WAITING.since:
            WAITING.end()
        if errors := self.errors:
            first, errors[:], self.halted[0] = errors[0], [], 0
            raise first


INTERRUPTS = Interrupts()
