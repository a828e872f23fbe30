"""Compile a long text in a process of its own: LLVM is deaf to Ctrl-C, and shows no progress."""

from __future__ import annotations

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress

from volpm.engine.calling import INTERRUPTS
from volpm.engine.codegen import machine
from volpm.progress import WAITING

#: A text of this many characters takes about a second to compile.
LONG_TEXT = 600_000


def compiled(text: str) -> bytes:
    """The object file of a loop. Where no process can be started, this one compiles it."""
    if len(text) > LONG_TEXT and sys.executable and not getattr(sys, "frozen", False):
        with suppress(OSError):
            if object_file := _in_child(text):
                return object_file
    return machine.compile_text(text)


def _in_child(text: str) -> bytes | None:
    command, pipe = [sys.executable, "-P", machine.__file__], subprocess.PIPE
    env = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    with (
        subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, env=env) as child,
        ThreadPoolExecutor(1) as pool,
        WAITING.shown(),
    ):
        try:
            reply = pool.submit(child.communicate, text.encode())
            while not wait([reply], timeout=0.1).done:
                INTERRUPTS.check()
                WAITING.show("Compiling a large model")
        except BaseException:
            child.kill()
            raise
    # Anything that the interpreter prints as it starts comes before the mark.
    return None if child.returncode else reply.result()[0].partition(machine.MARK)[2]
