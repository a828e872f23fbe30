"""What every program must satisfy: PyTensor's own values, and derivatives by differences."""

import warnings

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode

from tests.oracles import jacobian
from volpm.engine.adjoint import adjoint_kernels
from volpm.engine.program import Program

Y = pt.dvector("y")
PYTHON = Mode(linker="py", optimizer=None)


def scan(step, initial, sequences=(Y,), **options):
    options |= {"outputs_info": initial, "return_updates": False}
    # Without a mode, which PyTensor 3 deprecates, the plain step would wait for a compiler.
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        return pytensor.scan(step, sequences=list(sequences), mode=PYTHON, **options)


def plain(inputs, outputs):
    return pytensor.function(inputs, outputs, mode=PYTHON, on_unused_input="ignore")


def close(found, expected, tolerance):
    atol = tolerance * np.abs(expected).max()
    np.testing.assert_allclose(found, expected, tolerance, atol, equal_nan=False)


def check(build, theta, y, reference=None, foreign=False):
    """`build` makes a series of the parameters and `Y`; `reference` does the same in NumPy."""
    theta, parameters = np.array(theta, dtype=float), [pt.dscalar() for _ in theta]
    terms = build(*parameters)
    program = Program(parameters, [], [Y], {"terms": terms, "total": terms.sum()})
    assert bool(program.foreign) == foreign
    expected = reference(y, *theta) if reference else plain([Y, *parameters], terms)(y, *theta)
    values, jets, size = program.values("total", "terms"), program.derivatives("total"), len(theta)
    close(values(theta, [y])[1][0], expected, 1e-11)
    jet, slopes = jets(theta, [y])[0], jacobian(lambda point: jets(point, [y])[0], theta, 1e-5)
    close(jet[0], expected.sum(), 1e-11)
    close(jet[1 : size + 1], slopes[0], 1e-6)
    close(jet[size + 1 :].reshape(size, size), slopes[1 : size + 1], 1e-6)
    if program.has_adjoint:
        tape, adjoint = adjoint_kernels(program, ("total",))
        totals, taps = tape(theta, [y])
        by_theta, by_y = adjoint([*theta, *totals, 1.0], [path[::-1] for path in (y, *taps)])
        close(by_theta, jet[1 : size + 1], 1e-9)
        move = np.random.default_rng(0).normal(size=len(y))
        along = jacobian(lambda step: values(theta, [y + (step - 1) * move])[0], np.ones(1))
        close(by_y[0, ::-1] @ move, along.item(), 1e-5)
    return program
