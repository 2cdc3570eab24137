"""How often a default regression fit's 95% intervals cover, and how it compares with OLS.

Usage: python benchmarks/regression_coverage.py [replications] [rows ...]
"""

import functools
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy import optimize, stats

import cdewlr

FORMULA = "y ~ x1 + x2 + g"
LEVELS = [0.1, 0.5, 0.9]
NEW = pd.DataFrame({"x1": [-1.0, 0.0, 1.0], "x2": [0.3, 0.5, 0.7], "g": ["a", "b", "a"]})


class TwoModes:
    """Unit normals about -2 and 2, with weights 0.4 and 0.6."""

    def rvs(self, size, random_state):
        return np.where(random_state.random(size) < 0.4, -2, 2) + random_state.normal(size=size)

    def mean(self):
        return 0.4

    def ppf(self, q):
        def cdf(y):
            return 0.4 * stats.norm.cdf(y + 2) + 0.6 * stats.norm.cdf(y - 2)

        return np.vectorize(lambda p: optimize.brentq(lambda y: cdf(y) - p, -9, 9))(q)


# name: (the errors' distribution, the slope of their log scale in x1)
ERRORS = {
    "normal": (stats.norm(), 0.0),
    "skewed": (stats.gamma(3), 0.0),
    "log-normal": (stats.lognorm(0.75), 0.0),
    "heavy-tailed": (stats.t(3), 0.0),
    "bimodal": (TwoModes(), 0.0),
    "heteroscedastic": (stats.norm(), 0.3),
}


def simulate(name, n, rng):
    data = pd.DataFrame({"x1": rng.normal(size=n), "x2": rng.random(n)})
    data["g"] = rng.choice(["a", "b"], n)
    centre, spread = truth(name, data)
    return data.assign(y=centre + spread * ERRORS[name][0].rvs(size=n, random_state=rng))


def truth(name, data):
    return 1 + 2 * data.x1 - data.x2 + 0.5 * (data.g == "b"), np.exp(ERRORS[name][1] * data.x1)


def replicate(name, n, seed):
    rng, errors = np.random.default_rng([seed, n]), ERRORS[name][0]
    data, test = simulate(name, n, rng), simulate(name, 2000, rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = cdewlr.cde(FORMULA, data).fit(progress=False, n_jobs=1)
        loss = -results.predict(test, "logpdf").mean()
    ols, text = smf.ols(FORMULA, data).fit(), results.summary().as_text()
    middle = errors.mean() if "location is the mean" in text else errors.ppf(0.5)
    true = pd.Series({"Intercept": 1 + middle, "x1": 2, "x2": -1, "g[T.b]": 0.5})
    lower, upper = results.conf_int().reindex(true.index).T.to_numpy()
    corrected = "Corrected:" in text  # its coefficients are on another scale, and count as misses
    found = dict(zip(true.index, (lower < true) & (true < upper) & (not corrected), strict=True))
    found["corrected"] = corrected
    centre, spread = (values.to_numpy()[:, None] for values in truth(name, NEW))
    quantiles = (centre + spread * errors.ppf(LEVELS)).ravel()
    lower, upper = results.get_prediction(NEW, "quantile", q=LEVELS).conf_int().T
    covered = ((lower < quantiles) & (quantiles < upper)).reshape(len(NEW), -1).mean(axis=0)
    found |= {f"q={q}": share for q, share in zip(LEVELS, covered, strict=True)}
    theirs = -stats.norm.logpdf(test.y, ols.predict(test), np.sqrt(ols.scale)).mean()
    slopes = {"ours": np.nan if corrected else results.params["x1"], "OLS": ols.params["x1"]}
    return found | slopes | {"loss - OLS's": loss - theirs, "converged": results.converged}


def study(name, n, replications, pool):
    runs = pd.DataFrame(pool.map(functools.partial(replicate, name, n), range(replications)))
    shares = 100 * runs.drop(columns=["ours", "OLS", "loss - OLS's"]).mean()
    others = {
        "slope sd / OLS's": runs.ours.std() / runs.OLS.std(),
        "loss - OLS's": runs["loss - OLS's"].mean(),
    }
    return shares.round(1).to_dict() | others


def main(replications=1000, *sizes):
    cases = [(name, n) for n in sizes or (100, 1000) for name in ERRORS]
    with ProcessPoolExecutor() as pool:
        for case in cases:
            found = pd.Series(study(*case, replications, pool))
            print(case, found.round(3).to_dict(), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
