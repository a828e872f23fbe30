"""The roots of many increasing functions at once.

SciPy's elementwise finder costs milliseconds a call, and a simulation calls this in every period.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np


def bracketed_root(
    function: Callable[[np.ndarray], np.ndarray], a: np.ndarray, b: np.ndarray
) -> np.ndarray:
    """Where an increasing function is 0 in ``[a, b]``, by Chandrupatla's (1997) method."""
    # Rounding can put a root at an end just outside.
    fa, fb = np.minimum(function(a), 0), np.maximum(function(b), 0)
    tolerance = 1e-15 * (np.abs(a) + np.abs(b))
    step = np.full(fa.shape, 0.5)
    with np.errstate(all="ignore"):
        for _ in range(200):
            least = tolerance / np.abs(b - a)
            going = (least < 0.5) & (np.sign(fa) * np.sign(fb) < 0)
            if not going.any():
                break
            x = np.where(going, a + np.clip(step, least, 1 - least) * (b - a), a)
            fx = np.where(going, function(x), fa)
            same = (np.sign(fx) == np.sign(fa)) | ~going
            c, fc, b, fb = np.where(same, [a, fa, b, fb], [b, fb, a, fa])
            a, fa = x, fx
            # Inverse quadratic interpolation where it is monotone, and bisection elsewhere.
            xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
            step = fa / (fb - fc) * (fc / (fb - fa) - (c - a) / (b - a) * fb / (fc - fa))
            step = np.where((phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi), step, 0.5)
    return np.where(np.isnan(fa + fb), np.nan, np.where(np.abs(fa) <= np.abs(fb), a, b))
