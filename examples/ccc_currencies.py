"""Do shocks to one euro exchange rate raise the volatility of the others?"""

import pandas as pd

import volpm as vp

y = vp.log_returns(vp.datasets.ecb_rates())
fit = vp.fit(vp.CCC(), y)
print(fit.summary())

print("\nA: the effect of each column's squared return on each row's variance")
print(fit.matrix("alpha").round(4))

print("\nP-values of no spillover, from the boundary test")
pvalues = {
    "to the others": {name: fit.test_zero(f"{name}->*").pvalue for name in y},
    "from the others": {name: fit.test_zero(f"*->{name}").pvalue for name in y},
}
print(pd.DataFrame(pvalues).round(4))

print("\nAgainst the model without spillovers")
diagonal = vp.fit(vp.CCC(diagonal=True), y, estimator="joint")
print(f"BIC {fit.bic:.0f} with spillovers, {diagonal.bic:.0f} without")
print(fit.stationarity())

print("\nThe risk of an equal basket, in percent, over 1 and 10 days")
for method in ("simulation", "bootstrap"):
    basket = fit.forecast(10, method=method).portfolio([0.2] * 5)
    risk = [basket.value_at_risk(cumulative=True), basket.expected_shortfall(cumulative=True)]
    print(pd.concat(risk, axis=1).loc[[1, 10]].round(2).rename_axis(columns=method))
