"""Wintenberger and Cai (2011), on inference and forecasts in invertible volatility models."""

import math
from functools import cache

import numpy as np
import pandas as pd
from common import WIDTH, Paper
from scipy.linalg import eigvalsh

import volpm as vp

FREE = vp.EGARCH(invertible=False)
LABELS = ["omega", "gamma[1]", "alpha[1]", "beta[1]"]  # the paper's alpha, gamma, delta and beta
TRUTH = pd.Series([-0.399, -0.3, 0.5, 0.9], LABELS)
ROUNDING = 0.0005

#: By sample size: the means, the root mean squared errors and the normal approximations.
TABLE_1 = {
    512: ([-0.381, -0.3, 0.488, 0.874], [0.127, 0.057, 0.097, 0.17], [0.059, 0.045, 0.075, 0.023]),
    1024: (
        [-0.393, -0.301, 0.492, 0.897],
        [0.041, 0.033, 0.052, 0.017],
        [0.042, 0.032, 0.053, 0.016],
    ),
    2048: (
        [-0.396, -0.299, 0.496, 0.899],
        [0.03, 0.023, 0.038, 0.012],
        [0.03, 0.023, 0.038, 0.011],
    ),
}
TABLE_2 = {512: (0.074, 0.788, 0.924), 1024: (0.065, 0.767, 0.78), 2048: (0.064, 0.426, 0.457)}

#: QLIK in sample (table 3) and out of sample (table 4), against squares and realized variance.
MODELS = {
    "GARCH": (vp.GARCH(), (-7.438, -7.517), (-8.285, -8.153)),
    "GARCH, Student": (
        vp.Model(vp.GARCH(), shocks=vp.StudentT()),
        (-7.439, -7.516),
        (-8.226, -8.131),
    ),
    "APARCH": (vp.APARCH(), (-7.489, -7.528), (-8.226, -8.13)),
    "rolling": (vp.RollingWindow(60), (-7.267, -7.332), (-8.195, -8.096)),
    "RiskMetrics": (vp.EWMA(0.94), (-7.429, -7.51), (-8.053, -7.978)),
    "EGARCH": (vp.EGARCH(invertible=True), (-7.487, -7.537), (-8.272, -8.155)),
}

#: By sample size: omega, beta and eta = alpha - gamma, each with its 95% interval.
TABLE_5 = {
    890: [(-0.312, -0.45, -0.175), (0.976, 0.962, 0.989), (0.243, 0.171, 0.315)],
    880: [(-0.324, -0.464, -0.185), (0.974, 0.961, 0.988), (0.246, 0.172, 0.32)],
}


def centred(gamma, alpha, beta):
    """Parameters whose log variance has mean zero. Neither region depends on omega."""
    return dict(zip(LABELS, [-alpha * math.sqrt(2 / math.pi), gamma, alpha, beta], strict=True))


@cache
def regions(gamma, alpha, beta):
    return vp.theory(FREE, centred(gamma, alpha, beta)).regions()


def largest_beta(region, gamma, alpha, halvings):
    """Down from 1 in tenths, since a region need not reach down to 0, and then by bisection."""

    def inside(beta):
        return getattr(regions(gamma, alpha, beta), region).holds

    low = next((beta / 10 for beta in range(9, -1, -1) if inside(beta / 10)), math.nan)
    for step in 0.1 / 2 ** np.arange(1, halvings + 1) if low >= 0 else ():
        low += step * bool(inside(low + step))
    return low


def figures_1_and_2(paper):
    paper.section("Figures 1 and 2: the largest admissible beta")
    sizes, halvings = ((4, 2), 2) if paper.quick else ((14, 6), 5)
    alpha, share = np.meshgrid(np.linspace(0.1, 1.4, sizes[0]), np.linspace(0, 1, sizes[1]))
    tops = []
    for number, region in enumerate(["invertibility", "asymptotic_normality"], start=1):
        tops.append(np.vectorize(largest_beta)(region, alpha * share, alpha, halvings))
        # Gaussian shocks are symmetric, so the sign of gamma does not matter.
        gammas = np.vstack([-(alpha * share)[:0:-1], alpha * share])
        alphas, betas = (np.vstack([part[:0:-1], part]) for part in (alpha, tops[-1]))
        figure, (left, right) = paper.figure(1, 2, size=(11, 4.5))
        left.remove()
        left = figure.add_subplot(1, 2, 1, projection="3d", zlabel="beta")
        left.plot_surface(gammas, alphas, betas, cmap="viridis")
        left.view_init(25, 50)
        right.clabel(right.contour(gammas, alphas, betas, np.arange(0.1, 1, 0.1)))
        right.plot([-1.4, 0, 1.4], [1.4, 0, 1.4], "k--", linewidth=1)
        for panel in (left, right):
            panel.set(xlabel="gamma", ylabel="alpha (the paper's delta)")
        figure.suptitle(f"The largest beta for {region.replace('_', ' ')}")
        paper.save(figure, f"wintenberger_cai_figure_{number}")
    paper.claim("every point of the grid admits a positive beta", (tops[0] > 0).all())
    paper.claim(
        "far from the origin, gamma = 0 is the most restrictive", tops[0][:, -1].argmin() == 0
    )
    paper.claim(
        "asymptotic normality lowers beta by less than 0.05", np.ptp(tops, axis=0).max() < 0.05
    )
    edge = zip(alpha[0], tops[0][0], strict=True)
    print("  At gamma = 0, by alpha:", ", ".join(f"{a:.1f}: {beta:.2f}" for a, beta in edge))


def table_1(paper):
    paper.section("Table 1: the estimator's mean and error")
    truth, count = vp.theory(FREE, TRUTH), paper.replications(1000, 40)
    # So the constrained estimator is not consistent here, and the table is of the free one.
    paper.claim(
        "the true point is outside the region of figure 1", not truth.regions().invertibility.holds
    )
    paper.claim("its filter still forgets a small error", truth.invertibility().invertible)
    deviations = np.sqrt(np.diag(truth.asymptotic_variance()))
    for n, columns in TABLE_1.items():
        study = vp.monte_carlo(FREE, TRUTH, n, replications=count, seed=n)
        table = paper.succeeded(f"n = {n}", study)
        for label, deviation, mean, rmse, normal in zip(LABELS, deviations, *columns, strict=True):
            name, squares = f"n = {n}, {label}", (table[label] - TRUTH[label]) ** 2
            ours = math.sqrt(squares.mean())
            error = math.sqrt(ours**2 / count + rmse**2 / 1000)
            paper.compare(f"{name}, mean", table[label].mean(), mean, WIDTH * error + ROUNDING)
            if n == 512:
                paper.show(f"{name}, rmse", ours, rmse, "theirs suggests a few wild fits")
            else:
                error = squares.std() / (2 * ours) * math.sqrt(1 / count + 1 / 1000)
                paper.compare(f"{name}, rmse", ours, rmse, WIDTH * error + ROUNDING)
            paper.compare(f"{name}, normal approximation", deviation / n**0.5, normal, ROUNDING)


def sample_variance(params, y):
    """``2 B^-1``, with ``B`` the mean outer product of the log variance's gradient."""

    def log_variance(values):
        return 2 * np.log(vp.filter(FREE, values, y).volatility.to_numpy())

    steps = 1e-6 * np.eye(4)
    gradient = np.array([log_variance(params + h) - log_variance(params - h) for h in steps]) / 2e-6
    return 2 * np.linalg.inv(gradient @ gradient.T / len(y))


def distances(params, n, seed):
    y = vp.simulate(FREE, params, n, seed=seed)["returns"]
    estimate = vp.fit(FREE, y).params
    exact, plugged = (vp.theory(FREE, p).asymptotic_variance() for p in (params, estimate))
    others = sample_variance(params, y), plugged, sample_variance(estimate, y)
    return [np.linalg.norm(np.log(eigvalsh(other, exact))) for other in others]


def table_2(paper):
    paper.section("Table 2: distances from the exact asymptotic variance")
    rng, points = np.random.default_rng(2), []
    while len(points) < paper.replications(100, 12):
        alpha = rng.uniform(0.3, 0.8)
        point = (alpha * rng.uniform(-1, 1), alpha, rng.uniform(0.5, 0.9))
        if regions(*point).asymptotic_normality.holds:
            points.append(pd.Series(centred(*point)))
    names, means = (
        ["recursion at the truth", "formula at the estimate", "recursion at the estimate"],
        [],
    )
    for n, published in TABLE_2.items():
        means.append(np.mean([distances(point, n, rng) for point in points], axis=0))
        for name, ours, theirs in zip(names, means[-1], published, strict=True):
            paper.show(f"n = {n}, {name}", ours, theirs, "their set of points is not given")
    paper.claim("each distance falls from 512 to 2,048", (means[-1] < means[0]).all())
    paper.claim(
        "the recursion is within 1.5 times the formula's distance",
        all(m[2] < 1.5 * m[1] for m in means),
    )


def table_5(paper, y):
    paper.section("Table 5: the S&P 500, where alpha = -gamma")
    contrasts = np.array([[1, 0, 0, 0], [0, 0, 0, 1], [0, -1, 1, 0]])
    for n, rows in TABLE_5.items():
        fit = vp.fit(vp.EGARCH(invertible=True), y[:n])
        values = contrasts @ fit.params
        (omega, *_), (beta, *_), (eta, *_) = rows
        theirs = vp.filter(
            FREE, dict(zip(LABELS, [omega, -eta / 2, eta / 2, beta], strict=True)), y[:n]
        )
        errors = np.sqrt(
            np.diag(contrasts @ theirs.asymptotic_variance().to_numpy() @ contrasts.T) / n
        )
        for name, ours, error, row in zip(
            ["omega", "beta", "eta"], values, errors, rows, strict=True
        ):
            paper.compare(f"n = {n}, {name}", ours, row[0], error / 2)
            # The widths turn on 1 - beta, printed to 2%, and on a kurtosis that is not printed.
            half = (row[2] - row[1]) / 2
            paper.compare(
                f"n = {n}, {name}, half the interval", 1.96 * error, half, 0.04 * half + ROUNDING
            )
        paper.claim(
            "alpha >= |gamma| binds", abs(fit.params["alpha[1]"] + fit.params["gamma[1]"]) < 1e-8
        )
        paper.claim("our estimate is at least as likely as theirs", fit.loglik >= theirs.loglik)


def tables_3_and_4(paper, y, realized):
    inside = {name: vp.fit(model, y).volatility ** 2 for name, (model, *_) in MODELS.items()}
    outside = {
        name: vp.backtest(model, y, window=880, refit_every=None).forecasts["variance"]
        for name, (model, *_) in MODELS.items()
    }
    # The text says all 890 days, but the values are those of figure 4's days, from the 540th.
    tables = {3: pd.DataFrame(inside)[539:], 4: pd.DataFrame(outside)}
    for number, variances in tables.items():
        paper.section(f"Table {number}: QLIK {'in' if number == 3 else 'out of'} sample")
        for column, (proxy, values) in enumerate({"squares": y**2, "RV": realized}.items()):
            if values is None:
                continue
            losses = vp.evaluation.qlik(variances, realized=values)
            for name, ours in losses.mean().items():
                row = (f"{name}, {proxy}", ours, MODELS[name][number - 2][column])
                if proxy == "RV":
                    paper.show(*row, "another realized variance")
                elif number == 4:
                    paper.show(*row, "ten days; the cause is not known")
                elif name == "rolling":
                    paper.show(*row, "theirs behaves like a longer window")
                else:
                    # To begin a few days sooner or later moves it this much.
                    paper.compare(*row, 0.01)
            ranks = losses.mean().sort_values()
            if number == 3:
                paper.claim(
                    "the two asymmetric models lead", set(ranks.index[:2]) == {"APARCH", "EGARCH"}
                )
            paper.claim("EGARCH is within 0.03 of the best", ranks["EGARCH"] - ranks.iloc[0] < 0.03)


if __name__ == "__main__":
    paper = Paper(__doc__)
    figures_1_and_2(paper)
    table_1(paper)
    table_2(paper)
    if (prices := paper.data("sp500.csv")) is not None:
        returns = vp.log_returns(prices["close"])["2000-01-04":"2003-07-22"] / 100
        library = paper.data("sp500_oxfordman.csv")
        tables_3_and_4(paper, returns, None if library is None else library["rv5"])
        table_5(paper, returns)
    paper.finish()
