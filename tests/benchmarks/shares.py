"""Total time over the Dow's 30 shares: the whole public call, with robust errors, on one core."""

import warnings

from arch import arch_model
from threadpoolctl import threadpool_limits

import volpm as vp
from tests.benchmarks.fits import arch_fit, ours
from tests.benchmarks.further import FOLDER, read
from tests.benchmarks.timing import over


@threadpool_limits.wrap(1)
def measure():
    if not (FOLDER / "data" / "dji30.csv").exists():
        print(f"No data in {FOLDER}: set VOLPM_SHARED to measure fits of real shares.")
        return []
    warnings.simplefilter("ignore")
    whole = [y for _, y in (100 * read("dji30")).items()]
    latest = [y.iloc[-1000:] for y in whole]

    def speed(theirs, own, shares):
        return over(lambda: [*map(theirs, shares)], lambda: [*map(own, shares)], rounds=5)

    heavy = vp.Model(vp.GJR(), mean=vp.Constant(), shocks=vp.StudentT())
    models = [
        ("GARCH", vp.GARCH(), arch_fit(), 20, 30),
        ("GJR, constant mean, Student t", heavy, arch_fit("Constant", o=1, dist="t"), 12, 15),
        ("EGARCH", vp.EGARCH(), arch_fit(vol="EGARCH", o=1), 12, 12),
    ]
    rows = [
        (f"{name}, {span}: times as fast as arch", speed(theirs, ours(model), y), f">= {target}")
        for name, model, theirs, *targets in models
        for span, y, target in zip(
            ("30 shares", "their last 1,000 returns"), (whole, latest), targets, strict=True
        )
    ]
    printed = speed(
        lambda y: str(arch_model(y, mean="Zero").fit(disp="off").summary()),
        lambda y: str(vp.fit(vp.GARCH(), y).summary()),
        whole,
    )
    return [*rows, ("GARCH with its summary, 30 shares: times as fast as arch", printed, ">= 5")]
