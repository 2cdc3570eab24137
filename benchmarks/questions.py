"""The coverage of intervals for gaps, restricted means and hazard ratios; and a population's cost.

Usage: python benchmarks/questions.py [coverage] [population]
"""

import functools
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy import optimize, special, stats
from timing import report, run_sections, timed

import cdewlr

REPLICATIONS, ROWS = 300, 500
LEVELS, TIMES = np.array([0.1, 0.25, 0.5, 0.75, 0.9]), np.array([0.3, 0.6, 1.0, 1.5])
SHAPE, HORIZON = 1.4, 1.5  # of the Weibull times, and of their restricted mean
WAGES = {
    "kernel": ("y ~ y * (x + g) + I(y**2) + g:I(y**2) + x:g:y", {"transform": "log"}),
    "regression": ("y ~ x + g", {}),
    "regression with its scale named": ("y ~ x + g", {"scale": "g"}),
}
SURVIVAL = {
    "Weibull": ("y ~ x + g", {"transform": "log", "shape": "gumbel", "scale": "1"}),
    "regression": ("y ~ x + g", {}),
    "smooth kernel": ("y ~ s(y) * (x + g)", {}),
}


def covers(prediction, truth):
    """The share of the intervals that cover, and whether the band does."""
    ends = [prediction.conf_int(simultaneous=each) for each in (False, True)]
    inside = [(lower <= truth) & (truth <= upper) for lower, upper in map(np.transpose, ends)]
    return inside[0].mean(), inside[1].all()


def wage_gap(name, rng, widening=0.1):
    x, g = rng.normal(size=ROWS), rng.integers(2, size=ROWS)
    data = pd.DataFrame({"x": x, "g": g})

    def law(g):
        return stats.lognorm(0.4 + widening * g, scale=np.exp(0.3 * x + 0.2 * g))

    def true_quantiles(g):
        cdf = law(g).cdf
        return np.array([optimize.brentq(lambda y, q=q: cdf(y).mean() - q, 0, 99) for q in LEVELS])

    formula, keywords = WAGES[name]
    results = cdewlr.cde(formula, data.assign(y=law(g).rvs(random_state=rng)), **keywords).fit(
        "newton"
    )
    a, b = (
        results.get_prediction(data.assign(g=k), "quantile", q=LEVELS, marginal=True)
        for k in (0, 1)
    )
    return {"quantile gap": covers(b - a, true_quantiles(1) - true_quantiles(0))}


def faint_gap(name, rng):
    """The groups' spreads differ by an eighth, not a quarter, which 500 rows often miss."""
    return {"faint quantile gap": wage_gap(name, rng, widening=0.05)["quantile gap"]}


def survival(name, rng):
    x, g = rng.normal(size=ROWS), rng.integers(2, size=ROWS)
    time, end = np.exp(0.3 * x + 0.4 * g) * rng.weibull(SHAPE, ROWS), rng.uniform(0.5, 4, ROWS)
    data = pd.DataFrame({"x": x, "g": g, "y": np.minimum(time, end), "seen": time < end})
    formula, keywords = SURVIVAL[name]
    results = cdewlr.cde(formula, data, event="seen", **keywords).fit(progress=False)

    def true_mean(g):
        scale = np.exp(0.3 * x + 0.4 * g)
        share = special.gammainc(1 / SHAPE, (HORIZON / scale) ** SHAPE)
        return np.mean(scale * special.gamma(1 + 1 / SHAPE) * share)

    a, b = (
        results.get_prediction(data.assign(g=k), clip=(0, HORIZON), marginal=True) for k in (0, 1)
    )
    first, second = (results.get_prediction({"x": 0, "g": k}, "hazard", y=TIMES) for k in (0, 1))
    return {
        "restricted mean": covers(a, true_mean(0)),
        "its difference": covers(b - a, true_mean(1) - true_mean(0)),
        "hazard ratio": covers(second / first, np.exp(-0.4 * SHAPE)),
    }


def replicate(study, name, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return study(name, np.random.default_rng(seed))


def coverage():
    print(f"{'':<72}{'intervals':>10}{'bands':>10}")
    with ProcessPoolExecutor() as pool:
        for study, models in ((wage_gap, WAGES), (faint_gap, WAGES), (survival, SURVIVAL)):
            for name in models:
                found = list(
                    pool.map(
                        functools.partial(replicate, study, name), range(REPLICATIONS), chunksize=10
                    )
                )
                for key in found[0]:
                    report(f"{key}, {name}", *100 * np.mean([each[key] for each in found], axis=0))


def population():
    data = cdewlr.datasets.simulate_model_i(10**6, rng=0)
    seconds, results = timed(
        lambda: cdewlr.cde("y ~ y + x:y", data, support=(0, np.inf)).fit(progress=False)
    )
    ask = functools.partial(
        results.get_prediction, None, "quantile", q=[0.1, 0.5, 0.9], marginal=True
    )
    report(
        "Three marginal quantiles of 1,000,000 rows: time over the fit's", timed(ask)[0] / seconds
    )
    tracemalloc.start()
    ask()
    report("The same: peak memory, in MB", tracemalloc.get_traced_memory()[1] / 1e6)


if __name__ == "__main__":
    run_sections([coverage, population])
