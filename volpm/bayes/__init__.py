"""Every model inside PyMC, and QML beside the posterior."""

from volpm.bayes.comparison import compare
from volpm.bayes.extended import fit_pymc
from volpm.bayes.process import Process
from volpm.bayes.sampling import sample
from volpm.bayes.symbolic import graph
from volpm.bayes.variables import priors

__all__ = ["Process", "compare", "fit_pymc", "graph", "priors", "sample"]
