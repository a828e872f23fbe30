"""Dynamic correlations as a plain loop over matrices."""

import numpy as np
from scipy import stats

import volpm as vp

MARGIN = {"omega": 0.05, "alpha": 0.08, "beta": 0.87}
RHO = np.array([[1, 0.5, 0.2], [0.5, 1, -0.1], [0.2, -0.1, 1]])
MODELS = {
    "plain": vp.DCC(),
    "asymmetric": vp.DCC(asymmetric=True),
    "corrected": vp.DCC(corrected=True),
    "student": vp.DCC(shocks=vp.StudentT()),
    "all": vp.DCC(asymmetric=True, corrected=True, shocks=vp.StudentT()),
    "bekk": vp.BEKK(),
}


def truth(model):
    params = {"omega": 0.05} if model.form.tied else dict(MARGIN)
    params |= {"dcc_a": 0.04, "dcc_b": 0.9}
    params |= {"dcc_g": 0.04} if model.form.asymmetric else {}
    return params | ({"dcc_nu": 8.0} if model.form.student else {})


def sample(model, periods=1500, seed=0, rho=RHO):
    return vp.simulate(model, truth(model) | {"rho": rho}, periods, seed=seed)["returns"]


def scaled(q):
    return q / np.sqrt(np.outer(q.diagonal(), q.diagonal()))


def correlations(z, p, corrected=False, known=None):
    """``R`` in each period and the next. The targets are those of the first `known` periods."""
    a, b, g, n, u = p["dcc_a"], p["dcc_b"], p.get("dcc_g", 0.0), np.minimum(z, 0), z.copy()
    usual, own = n[:known].T @ n[:known] / len(n[:known]), np.ones(z.shape[1])
    for t in range(len(z) if corrected else 0):
        u[t] *= np.sqrt(own)
        own = 1 - a - b + a * u[t] ** 2 + b * own + g * (n[t] ** 2 - usual.diagonal())
    path = [target := scaled(u[:known].T @ u[:known])]
    for news, fall in zip(u, n, strict=True):
        moved = a * np.outer(news, news) + g * (np.outer(fall, fall) - usual)
        path.append((1 - a - b) * target + moved + b * path[-1])
    return np.array([scaled(q) for q in path])


def bekk(y, p):
    path = [target := y.T @ y / len(y)]
    for e in y:
        path.append(
            target + p["dcc_a"] * (np.outer(e, e) - target) + p["dcc_b"] * (path[-1] - target)
        )
    return np.array(path)


def loglik(e, covariances, nu=None):
    if nu is None:
        return sum(
            stats.multivariate_normal.logpdf(x, cov=h) for x, h in zip(e, covariances, strict=False)
        )
    pairs = zip(e, covariances, strict=False)
    return sum(stats.multivariate_t.logpdf(x, shape=h * (nu - 2) / nu, df=nu) for x, h in pairs)
