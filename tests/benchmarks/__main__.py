"""Print the speed table: ``python -m tests.benchmarks [AREA ...]``, on an idle machine."""

import importlib
import operator
import os
import platform
import sys
from importlib.metadata import version

AREAS = (
    "shares",
    "fits",
    "further",
    "graphs",
    "dcc",
    "book",
    "startup",
    "recursions",
    "inference",
    "forecasting",
    "ccc",
    "files",
    "bayes",
    "posteriors",
)


def verdict(figure, target):
    relation, _, limit = target.partition(" ")
    compare = {">=": operator.ge, "<=": operator.le, "<": operator.lt, ">": operator.gt}.get(
        relation
    )
    if compare is None:
        return ""
    return "met" if compare(figure, float(limit.split()[0])) else "MISSED"


def main(areas):
    if unknown := set(areas) - set(AREAS):
        sys.exit(f"Unknown area {', '.join(unknown)}. Choose from: {', '.join(AREAS)}.")
    peers = ("pymc", "arch", "scivol", "multiarch")
    packages = ", ".join(f"{name} {version(name)}" for name in peers)
    print(f"Python {platform.python_version()}, {packages}; {os.cpu_count()} cores\n")
    print(f"| {'Measure':<78} | {'Result':>8} | {'Target':<8} |        |")
    print(f"| {'-' * 78} | -------: | -------- | ------ |")
    for area in areas:
        for name, figure, target in importlib.import_module(f"tests.benchmarks.{area}").measure():
            shown = f"{figure:.0f}" if figure >= 100 else f"{figure:.3g}"
            print(
                f"| {name:<78} | {shown:>8} | {target:<8} | {verdict(figure, target):<6} |",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1:] or AREAS)
