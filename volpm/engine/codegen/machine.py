"""LLVM text to machine code, the cache of that code on disk, and loading it.

Run as a script, it compiles its standard input. So it imports nothing of volpm.
"""

from __future__ import annotations

import ctypes
import hashlib
import os
import secrets
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm
import platformdirs

CHECKSUM_SIZE = hashlib.sha256().digest_size

#: In the script's output, the object file follows this.
MARK = b"object file:"


@cache
def _host() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every platform.
        features = ""
    return llvm.get_host_cpu_name(), features


def lanes() -> int:
    """How many doubles a vector holds."""
    return 8 if "+avx512f" in _host()[1] else 4


def _target() -> llvm.TargetMachine:
    cpu, features = _host()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(
        cpu=cpu, features=features, opt=2, reloc=relocation, codemodel="jitdefault", jit=True
    )


def compile_text(text: str, promote: bool = False, vectorise: bool = False) -> bytes:
    """An object file. A loop's text is already vectorised, so no optimiser runs before the back
    end. With `promote`, variables are first moved from the stack into registers. To
    `vectorise` runs the whole optimiser, which is for short routines.
    """
    target = _target()
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = target.triple, str(target.target_data)
    module.verify()
    if vectorise:
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = True
        builder = llvm.create_pass_builder(target, options)
        builder.getModulePassManager().run(module, builder)
    elif promote:
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.run(module, llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options()))
    return bytes(target.emit_object(module))


class Code:
    """Loaded machine code. Calls release the interpreter lock, and share no memory."""

    def __init__(self, object_file: bytes) -> None:
        target = _target()
        module = llvm.parse_assembly("")
        module.triple = target.triple
        self._engine = llvm.create_mcjit_compiler(module, target)
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(object_file))
        self._engine.finalize_object()
        self._object_file = object_file
        self.address: int = self._engine.get_function_address("run")
        self.run = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self.address)


@cache
def _toolchain() -> bytes:
    """Everything but the graph that decides the machine code."""
    sources = b"".join(
        path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))
    )
    return sources + repr((llvmlite.__version__, llvm.get_process_triple(), _host())).encode()


def cache_key(description: str) -> str:
    return hashlib.sha256(_toolchain() + description.encode()).hexdigest()


def _cache_file(key: str) -> Path:
    folder = os.environ.get("VOLPM_CACHE_DIR") or platformdirs.user_cache_dir("volpm")
    return Path(folder) / f"{key}.loop"


def _checksum(key: str, object_file: bytes) -> bytes:
    return hashlib.sha256(key.encode() + object_file).digest()


def read_cached(key: str) -> bytes | None:
    """The object file under `key`, unless it is absent, unreadable or damaged."""
    try:
        content = _cache_file(key).read_bytes()
    except OSError:
        return None
    checksum, object_file = content[:CHECKSUM_SIZE], content[CHECKSUM_SIZE:]
    return object_file if checksum == _checksum(key, object_file) else None


def write_cached(key: str, object_file: bytes) -> None:
    """Store an object file whole or not at all. The cache only saves time, so failure is silent."""
    path = _cache_file(key)
    with suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        # On Windows tempfile retries a PermissionError two billion times.
        temporary = path.with_suffix(f".{secrets.token_hex(8)}.partial")
        try:
            temporary.touch(mode=0o600, exist_ok=False)
            temporary.write_bytes(_checksum(key, object_file) + object_file)
            os.replace(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)


if __name__ == "__main__":
    sys.stdout.buffer.write(MARK + compile_text(sys.stdin.buffer.read().decode()))
