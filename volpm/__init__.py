"""GARCH-type volatility models on PyTensor and PyMC.

Names load when first used, so that the command's help appears at once and a QML fit never loads
PyMC, ArviZ or matplotlib.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from volpm.bayes import Process, compare, fit_pymc, graph, priors, sample
    from volpm.data import datasets
    from volpm.data.covariates import relative_range, relative_volume
    from volpm.data.files import read_table
    from volpm.data.returns import log_returns
    from volpm.errors import DataError, ModelError, VolpmError, VolpmWarning
    from volpm.forecasting import evaluation
    from volpm.inference.arch_effects import arch_test
    from volpm.inference.memory import fractional_noise, memory
    from volpm.models.aparch import APARCH, GARCH, GJR, TARCH
    from volpm.models.baselines import EWMA, RollingWindow
    from volpm.models.ccc import CCC
    from volpm.models.covariates import Covariate
    from volpm.models.egarch import EGARCH
    from volpm.models.family import Family
    from volpm.models.log_acd import LogACD
    from volpm.models.log_garch import LogGARCH
    from volpm.models.means import ARMA, Constant, Zero
    from volpm.models.model import Model
    from volpm.models.parameter import Parameter
    from volpm.models.shocks import GED, Normal, SkewT, StudentT
    from volpm.results import convert, plot
    from volpm.results.api import filter, fit, simulate
    from volpm.results.filtered import Filtered
    from volpm.results.fit import Fit
    from volpm.results.saving import load
    from volpm.results.theory_methods import theory
    from volpm.studies.backtesting import backtest
    from volpm.studies.comparison import compare_forecasts
    from volpm.studies.contract import check_family
    from volpm.studies.panels import fit_many
    from volpm.studies.replication import monte_carlo
    from volpm.studies.selection import eliminate, select, vuong

_HOMES = {
    "bayes": ("Process", "compare", "fit_pymc", "graph", "priors", "sample"),
    "data.covariates": ("relative_range", "relative_volume"),
    "data.files": ("read_table",),
    "data.returns": ("log_returns",),
    "errors": ("DataError", "ModelError", "VolpmError", "VolpmWarning"),
    "inference.arch_effects": ("arch_test",),
    "inference.memory": ("fractional_noise", "memory"),
    "models.aparch": ("APARCH", "GARCH", "GJR", "TARCH"),
    "models.baselines": ("EWMA", "RollingWindow"),
    "models.ccc": ("CCC",),
    "models.covariates": ("Covariate",),
    "models.egarch": ("EGARCH",),
    "models.family": ("Family",),
    "models.log_acd": ("LogACD",),
    "models.log_garch": ("LogGARCH",),
    "models.means": ("ARMA", "Constant", "Zero"),
    "models.model": ("Model",),
    "models.parameter": ("Parameter",),
    "models.shocks": ("GED", "Normal", "SkewT", "StudentT"),
    "results.api": ("filter", "fit", "simulate"),
    "results.filtered": ("Filtered",),
    "results.fit": ("Fit",),
    "results.saving": ("load",),
    "results.theory_methods": ("theory",),
    "studies.backtesting": ("backtest",),
    "studies.comparison": ("compare_forecasts",),
    "studies.contract": ("check_family",),
    "studies.panels": ("fit_many",),
    "studies.replication": ("monte_carlo",),
    "studies.selection": ("eliminate", "select", "vuong"),
}
_MODULES = {
    "convert": "results.convert",
    "datasets": "data.datasets",
    "evaluation": "forecasting.evaluation",
    "plot": "results.plot",
}

__all__ = [
    "APARCH",
    "ARMA",
    "CCC",
    "EGARCH",
    "EWMA",
    "GARCH",
    "GED",
    "GJR",
    "TARCH",
    "Constant",
    "Covariate",
    "DataError",
    "Family",
    "Filtered",
    "Fit",
    "LogACD",
    "LogGARCH",
    "Model",
    "ModelError",
    "Normal",
    "Parameter",
    "Process",
    "RollingWindow",
    "SkewT",
    "StudentT",
    "VolpmError",
    "VolpmWarning",
    "Zero",
    "arch_test",
    "backtest",
    "check_family",
    "compare",
    "compare_forecasts",
    "convert",
    "datasets",
    "eliminate",
    "evaluation",
    "filter",
    "fit",
    "fit_many",
    "fit_pymc",
    "fractional_noise",
    "graph",
    "load",
    "log_returns",
    "memory",
    "monte_carlo",
    "plot",
    "priors",
    "read_table",
    "relative_range",
    "relative_volume",
    "sample",
    "select",
    "simulate",
    "theory",
    "vuong",
]

if not TYPE_CHECKING:  # A type checker would take every misspelt name for one of these.

    def __getattr__(name: str) -> Any:
        homes = [home for home, names in _HOMES.items() if name in names]
        if name in _MODULES:
            value = import_module(f"volpm.{_MODULES[name]}")
        elif homes:
            value = getattr(import_module(f"volpm.{homes[0]}"), name)
        else:
            raise AttributeError(f"module 'volpm' has no attribute {name!r}")
        globals()[name] = value
        return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
