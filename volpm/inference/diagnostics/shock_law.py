"""Whether the fitted law describes the shocks, and how heavy their tails are."""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial.legendre import legvander

from volpm.errors import Unavailable
from volpm.inference.covariance.sandwich import pseudo_inverse
from volpm.inference.covariance.stage import ShockInformation, StageInformation
from volpm.inference.hypotheses.outcome import HypothesisTest
from volpm.models.laws import SkewT

#: The Legendre components of the statistic that are kept. The rest add a constant.
COMPONENTS = 20

#: Hill's estimate reads this share of the shocks. There it tends to `STUDENT_4` for t(4) shocks.
TAIL, STUDENT_4 = 0.05, 3.1956

#: Under this tail index, intervals from a Gaussian likelihood miss over 8% of the time.
HEAVY = 3.4


def anderson_darling(own: StageInformation) -> HypothesisTest:
    """The test that the probability transforms of one series are uniform.

    The statistic is ``sum(V_j^2 / (j (j + 1)))``, where ``V_j`` is the normalised sum of their
    Legendre polynomial of order ``j``. Under the right law, estimation takes from each ``V_j`` its
    regression on the scores (Durbin, 1973), which leaves a weighted sum of chi-squares.
    """
    likelihood, hypothesis = own.likelihood, "the shocks follow the fitted law"
    u = likelihood.pit(own.theta)[0][likelihood.skip :].clip(1e-15, 1 - 1e-15)
    n, ordered, orders = len(u), np.sort(u), np.arange(1, COMPONENTS + 1)
    statistic = -n - np.arange(1, 2 * n, 2) @ (np.log(ordered) + np.log1p(-ordered[::-1])) / n
    terms = legvander(2 * u - 1, COMPONENTS)[:, 1:] * np.sqrt(
        (2 * orders + 1) / orders / (orders + 1)
    )
    terms -= terms.mean(axis=0)
    scores = own.by_period @ own.interior
    if not np.isfinite(statistic + scores.sum()):
        return HypothesisTest(hypothesis, math.nan, "none", math.nan)
    scores /= np.linalg.norm(scores, axis=0) + 1e-300
    terms -= scores @ np.linalg.lstsq(scores, terms)[0]
    if isinstance(own, ShockInformation) and own.model.mean_first:
        # Least squares found the mean, and its error moves every transform.
        local, z = own.surprises()[0], own.stage.shocks[0]
        terms += np.outer(z, local @ terms / n)
    weights = np.linalg.eigvalsh(terms.T @ terms / n).clip(0)
    pvalue = weighted_tail(statistic - 1 / (COMPONENTS + 1), weights)
    return HypothesisTest(hypothesis, statistic, "a weighted sum of chi-squares", pvalue)


def weighted_tail(statistic: float, weights: np.ndarray) -> float:
    """The tail of ``sum(weights chi-square(1))`` by a saddlepoint (Kuonen, 1999), to a few percent.

    Examples
    --------
    >>> round(weighted_tail(11.0705, np.ones(5)), 3)
    0.05
    """
    if not statistic > 1e-3 * weights.sum() or not weights.max() > 0:
        return 1.0 if statistic <= weights.sum() else 0.0
    weights, value = weights / weights.max(), statistic / weights.max()
    # The slope of the cumulant function is convex, so Newton's steps from above stay above.
    point = 0.5 - 0.5 / value
    for _ in range(100):
        shares = weights / (1 - 2 * point * weights)
        point -= (step := (shares.sum() - value) / (2 * shares @ shares))
        if step < 1e-12:
            break
    spread = math.sqrt(2 * shares @ shares)
    if abs(point * spread) < 1e-3:  # At the mean, only the skewness counts.
        return 0.5 - 8 * float((weights**3).sum()) / (6 * math.sqrt(2 * math.pi) * spread**3)
    root = math.copysign(math.sqrt(2 * point * value + np.log1p(-2 * point * weights).sum()), point)
    return math.erfc((root + math.log(point * spread / root) / root) / math.sqrt(2)) / 2


def hill(z: np.ndarray) -> HypothesisTest:
    """Hill's estimate of the tail index of ``|z|``. It is too low unless the tail is a pure power,
    so the test compares it with what Student's t(4), the first law without a kurtosis, gives.
    """
    from scipy.special import gammaincc

    z = z[~np.isnan(z)]
    count = max(round(TAIL * z.size), 2)
    largest = np.partition(np.abs(z).ravel(), -count - 1)[-count - 1 :]
    with np.errstate(all="ignore"):
        index = 1 / np.log(largest[1:] / largest[0]).mean()
        pvalue = gammaincc(count, count * STUDENT_4 / index)
    hypothesis = "the tails are no heavier than those of Student's t(4)"
    return HypothesisTest(hypothesis, index, f"Hill's, on the largest {count:,} shocks", pvalue)


def jarque_bera(z: np.ndarray) -> HypothesisTest:
    """``n (skewness^2 / 6 + (kurtosis - 3)^2 / 24)``, summed over the rows."""
    from scipy.special import chdtrc

    standard = (z - z.mean(axis=1, keepdims=True)) / z.std(axis=1, keepdims=True)
    skewness, kurtosis = (standard**2 * standard).mean(axis=1), ((standard**2) ** 2).mean(axis=1)
    statistic, freedom = z.shape[1] * (skewness**2 / 6 + (kurtosis - 3) ** 2 / 24).sum(), 2 * len(z)
    law = f"chi-square({freedom})"
    return HypothesisTest("the shocks are normal", statistic, law, chdtrc(freedom, statistic))


def law_pvalue(own: StageInformation) -> float:
    """That of the sharper test: for the normal law, the one of its skewness and kurtosis."""
    return (
        jarque_bera(own.stage.shocks[:1]) if own.model.gaussian else anderson_darling(own)
    ).pvalue


def free_of_the_law(own: StageInformation) -> np.ndarray:
    """The parameters whose estimates hold under any law of the shocks.

    They are all of a Gaussian likelihood's. In a linear exponential family, such as the Gamma law
    about its mean, they are those that move the mean: their scores are the residual times weights
    known in advance.
    """
    none = np.zeros(len(own.theta), dtype=bool)
    if own.model.gaussian:
        return own.varying
    if own.model.shock_laws or len(own.model.drivers) > 1:
        return none
    try:
        shifts, z = own.shifts, own.stage.shocks[0][:, None]
    except Unavailable:
        return none
    size, moved, left = np.linalg.norm([own.by_period, shifts, own.by_period + z * shifts], axis=1)
    of_mean = own.varying & (moved > 1e-3 * size)
    return np.asarray(of_mean if (left <= 1e-3 * size)[of_mean].all() else none)


def biases(own: StageInformation) -> np.ndarray:
    """How far a wrong law seems to have moved each estimate.

    Under independent shocks it misses their mean and their scale alone (Newey and Steigerwald,
    1997). This is the Gaussian scoring step that would put those two right.
    """
    z, moving = own.stage.shocks[0], own.varying & ~own.model.having("shape", "transition")
    moving &= ~own.stage.at_bound
    design = np.vstack([-own.shifts, own.log_variances / math.sqrt(2)])[:, moving]
    errors = np.repeat([z.mean(), math.log(np.mean(z**2)) / math.sqrt(2)], len(z))
    steps = np.zeros(len(moving))
    if np.isfinite(design).all():
        steps[moving] = pseudo_inverse(design.T @ design) @ (errors @ design)
    return -steps


def another(label: str) -> str:
    """A flexible law to try in place of the one with this label."""
    return "vp.JohnsonSU()" if label == SkewT().label else "vp.SkewT()"


def describes_the_shocks(own: StageInformation, level: float = 0.05) -> bool:
    return not law_pvalue(own) < level
