"""Small fits of each kind of law, and standard errors by numerical derivatives."""

import dataclasses
import functools

import numpy as np
import pandas as pd

import cdewlr

KINDS = {
    "log-normal": ("y ~ x + g", {"shape": "normal", "transform": "log", "scale": "x"}),
    "learned transform": ("y ~ x + g", {"transform": "spline", "scale": "x"}),
    "link": ("y ~ x + g", {"link": "log", "shape": "gamma"}),
    "hurdle": ("spent ~ x + g", {"atoms": 0, "shape": "normal", "transform": "log", "scale": "1"}),
    "count": ("count ~ x + g", {"link": "log", "shape": "poisson"}),
    "kernel": ("y ~ y + x:y", {"support": (0, np.inf)}),
}
NEW = pd.DataFrame({"x": [0.2, 0.5, 0.9], "g": ["a", "b", "a"]}, index=[7, 3, 5])


@functools.cache
def table(n=400):
    rng = np.random.default_rng(0)
    x, g = rng.random(n), rng.choice(["a", "b"], n)
    mean = np.exp(0.3 + 0.8 * x + 0.3 * (g == "b"))
    y = rng.gamma(4, mean / 4)
    spent, count = y * (rng.random(n) < 0.5 + 0.4 * x), rng.poisson(mean)
    others = {"t": 2 * rng.random(n), "site": rng.choice([30, 10, 20], n), "w": 1 + rng.random(n)}
    return pd.DataFrame({"x": x, "g": g, "y": y, "spent": spent, "count": count, **others})


@functools.cache
def fitted(kind):
    formula, keywords = KINDS[kind]
    return cdewlr.cde(formula, table(), **keywords).fit(progress=False)


def numerical_se(results, function):
    """The delta method, with central differences along a root of the covariance."""
    fit = results._reported

    def moved(step):
        other = object.__new__(type(results))
        vars(other).update(vars(results))
        vars(other)["_reported"] = own = dataclasses.replace(fit)
        vars(own)["params" if hasattr(fit, "params") else "theta"] = fit.theta + step
        return np.ravel(function(other))

    slopes = [(moved(1e-3 * step) - moved(-1e-3 * step)) / 2e-3 for step in fit.root.T]
    return np.linalg.norm(slopes, axis=0)
