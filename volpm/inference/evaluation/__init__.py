"""Judge forecasts against what happened.

pandas inputs are matched by their index, never by position; plain arrays must have one length.
``level`` is a tail probability such as 0.01. Value at risk and expected shortfall are positive
for a loss.
"""

from volpm.inference.evaluation.accuracy import diebold_mariano, qlik, squared_error
from volpm.inference.evaluation.confidence_set import ModelConfidenceSet, model_confidence_set
from volpm.inference.evaluation.estimated import risk_tests
from volpm.inference.evaluation.risk import christoffersen, kupiec, mcneil_frey
from volpm.inference.evaluation.tail_tests import du_escanciano, dynamic_quantile, fissler_ziegel

__all__ = [
    "ModelConfidenceSet",
    "christoffersen",
    "diebold_mariano",
    "du_escanciano",
    "dynamic_quantile",
    "fissler_ziegel",
    "kupiec",
    "mcneil_frey",
    "model_confidence_set",
    "qlik",
    "risk_tests",
    "squared_error",
]
