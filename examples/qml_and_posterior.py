"""QML beside the posterior: Gaussian shocks make the posterior too sure, and Student's cure it."""

import volpm as vp


def main(**sampling):
    y = vp.log_returns(vp.datasets.ecb_rates()["GBP"])
    comparisons = []
    for shocks in (vp.Normal(), vp.StudentT()):
        model = vp.Model(vp.GJR(), shocks=shocks)
        posterior = vp.sample(model, y, random_seed=1, **sampling)
        comparisons.append(vp.compare(vp.fit(model, y), posterior))
        print(comparisons[-1], posterior.stationarity(), sep="\n\n", end="\n\n")
    return comparisons


if __name__ == "__main__":
    main()
