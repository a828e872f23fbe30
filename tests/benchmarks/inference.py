"""What tests cost beside a fit, and a whole Monte Carlo study beside arch's fits."""

import sys
import time
from importlib import import_module
from pathlib import Path

import arch.data.sp500
import numpy as np
from arch import arch_model

import volpm as vp

PAPERS = Path(__file__).resolve().parents[2] / "examples" / "papers"


def seconds(call, repeats=30):
    """The median time of `call`, after one run that compiles."""
    call()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def cost_in_fits(fit, test):
    """Each test runs on a new fit, so that it finds nothing cached."""
    fits = [fit() for _ in range(31)]
    return seconds(lambda: test(fits.pop())) / seconds(fit)


def measure() -> list[tuple[str, float, str]]:
    prices = arch.data.sp500.load()
    y = vp.log_returns(prices["Adj Close"]).iloc[-5000:]
    x = {
        "range": vp.relative_range(prices["High"], prices["Low"]),
        "volume": vp.relative_volume(prices["Volume"]),
        "friday": (prices.index.to_series().dt.day_of_week == 4).astype(float),
    }
    portmanteau = cost_in_fits(lambda: vp.fit(vp.GJR(), y), lambda fit: fit.portmanteau(12))
    joint = cost_in_fits(lambda: vp.fit(vp.GJR(), y, x), lambda fit: fit.test_zero(list(x)))

    peer = seconds(lambda: arch_model(y, mean="Zero", o=1).fit(disp="off"))
    sys.path.append(str(PAPERS))
    francq_thieu = import_module("francq_thieu")
    francq_thieu.experiments(2)
    began = time.perf_counter()
    francq_thieu.experiments(500)
    table = time.perf_counter() - began
    return [
        ("Portmanteau table for 12 lags: time in fits", portmanteau, "<= 2"),
        ("Joint boundary test of three coefficients: time in fits", joint, "<= 20"),
        (
            "Francq and Thieu's table 1 on all cores: time in arch's GJR fits",
            table / peer,
            "<= 400",
        ),
    ]
