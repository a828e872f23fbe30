"""Whether dynamic correlations move enough for their memory to be identified."""

from __future__ import annotations

from collections.abc import Iterator

from volpm.estimation.correlations import height
from volpm.inference.covariance.information import JointInformation
from volpm.inference.diagnostics.portmanteau import OBSERVATIONS_PER_LAG, constant_correlation
from volpm.inference.hypotheses.outcome import format_pvalue
from volpm.notes import Note

#: The news is clear at this t-ratio, or at this likelihood ratio, which heavy tails inflate.
CLEAR, CLEAR_RATIO = 3.0, 25.0

#: Under this ratio, the 5% point of chi-square(2), the likelihood gives no sign of movement.
FAINT = 5.99


def faint_dynamics(information: JointInformation, kind: str) -> Iterator[Note]:
    estimate, layout = information.estimate, information.model.layout
    news = list(layout.news)
    squares, variances = estimate.theta[news] ** 2, information.variances(kind).matrix[news]
    if not estimate.estimated[layout.memory] or (squares > CLEAR**2 * variances).any():
        return
    still = estimate.theta.copy()
    still[news] = 0.0
    profile, last = information.last.profile, slice(layout.equations[-1].stop, None)
    ratio = max(2 * (height(profile, estimate.theta[last]) - height(profile, still[last])), 0.0)
    if ratio > CLEAR_RATIO:
        return
    evidence, rejects = f"likelihood ratio {ratio:.1f}", False
    if layout.copies:
        what, cure = "covariances", "Use a longer sample, or the sample covariance."
    else:
        lags = min(10, estimate.likelihood.nobs // OBSERVATIONS_PER_LAG)
        pvalue = constant_correlation(estimate, lags).pvalue
        evidence += f"; their own test has the p-value {format_pvalue(pvalue)}"
        what, rejects = "correlations", pvalue < 0.05
        cure = "If fit.test_constant_correlation() does not reject, use vp.CCC."
        cure = "Use a longer sample, or fewer and more alike series." if rejects else cure
    lead = (
        f"This model gains little over constant {what}"
        if rejects or ratio > FAINT
        else f"There is no clear sign that the {what} move"
    )
    yield Note(
        "unidentified",
        f"{lead} ({evidence}). If they are constant dcc_b is not identified, so the errors of "
        f"dcc_a and dcc_b are unsafe. {cure}",
    )
