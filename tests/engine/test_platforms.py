"""The generated loops and the native routines compile for other systems, and link there."""

import os
import re
import subprocess
import sys

import llvmlite.binding as llvm
import pytest

#: What the C library of each of the three systems exports.
LIBRARY = {
    *("exp", "expm1", "log", "log1p", "pow", "sqrt", "erf", "erfc", "lgamma", "tgamma", "fma"),
    *(
        "sin",
        "cos",
        "tan",
        "atan",
        "sinh",
        "cosh",
        "tanh",
        "asinh",
        "floor",
        "ceil",
        "fmax",
        "fmin",
    ),
    *("memcpy", "memmove", "memset", "malloc", "calloc", "free"),
}
SYSTEMS = {
    "aarch64-unknown-linux-gnu": ("generic", set()),
    "arm64-apple-darwin": ("apple-m1", {"bzero", "chkstk_darwin", "memset_pattern16"}),
    "x86_64-pc-windows-msvc": ("x86-64", {"chkstk"}),
}
FITS = """
import sys
from pathlib import Path
import volpm as vp
from volpm.engine.codegen import machine
from volpm.engine.derive.tangents import chain_rule
from volpm.engine.native.routine import native

def keep(text, compile_text=machine.compile_text, texts=[], **how):
    texts.append(Path(sys.argv[1], f"{len(texts)}.ll").write_text(text))
    return compile_text(text, **how)

machine.compile_text, machine.lanes = keep, lambda: 4
y = vp.log_returns(vp.datasets.ecb_rates()[["USD", "GBP", "JPY"]])[:600]
vp.fit(vp.Model(vp.APARCH(), shocks=vp.StudentT()), y["USD"]).forecast(3).value_at_risk()
vp.fit(vp.Model(vp.EGARCH(), shocks=vp.JohnsonSU()), y["USD"]).std_errors
vp.fit(vp.FIGARCH(), y["USD"])
vp.fit(vp.DCC(), y)
vp.fit(vp.DCC(), y, estimator="composite").std_errors
franc = vp.log_returns(vp.datasets.ecb_rates()["CHF"])
wild = vp.fit(vp.Model(vp.APARCH(power=1.5), shocks=vp.SkewT()), franc)
assert vars(wild._likelihood.program)["scouting"]
native(chain_rule, vectorised=True)
"""


@pytest.fixture(scope="module")
def texts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("code")
    cold = os.environ | {"VOLPM_CACHE_DIR": str(folder / "cache")}
    subprocess.run([sys.executable, "-c", FITS, folder], env=cold, check=True)
    return [path.read_text() for path in folder.glob("*.ll")]


def called(text, triple):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    target = llvm.Target.from_triple(triple).create_target_machine(
        SYSTEMS[triple][0], opt=1, codemodel="small"
    )
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = triple, str(target.target_data)
    assembly = target.emit_assembly(module)
    names = set(re.findall(r"(?m)^\s(?:bl|b|callq|jmp)\s+([A-Za-z_][\w.]*)\s", assembly))
    return {name.lstrip("_") for name in names - set(re.findall(r"(?m)^([\w.]+):", assembly))}


@pytest.mark.long
@pytest.mark.parametrize("triple", SYSTEMS)
def test_the_code_needs_only_what_each_system_has(texts, triple):
    names = set().union(*(called(text, triple) for text in texts))
    assert "log" in names
    assert names <= LIBRARY | SYSTEMS[triple][1]


@pytest.mark.parametrize("triple", SYSTEMS)
def test_a_symbol_that_they_lack_is_seen(triple):
    text = """declare double @j9(double)
    define double @run(double %x) { %y = call double @j9(double %x) ret double %y }"""
    assert called(text, triple) == {"j9"}
