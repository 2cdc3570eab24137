"""The size and power of the tests of smooth terms, beside the likelihood ratio's.

Usage: python benchmarks/smooth_tests.py [replications]

The likelihood ratio compares the smooth fits with and without the term. It rejects too often, so
its critical value is taken from the replications that have no effect.
"""

import itertools
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import cdewlr

ROWS = 200
EFFECTS = {
    "none": lambda z: 0 * z,
    "linear": lambda z: 0.7 * z,
    "bend": lambda z: 3 * (z - 0.5) ** 2,
    "wiggle": lambda z: 0.38 * np.sin(4 * np.pi * z),
}
MODELS = {
    "kernel": ("y ~ s(y) * (x{})", "s(y):s(z)"),
    "censored kernel": ("y ~ s(y) * (x{})", "s(y):s(z)"),
    "regression": ("y ~ x{}", "s(z)"),
}


def replicate(model, effect, seed):
    rng, (formula, term) = np.random.default_rng(seed), MODELS[model]
    x, z = rng.uniform(size=(2, ROWS))
    data, keywords = {"x": x, "z": z, "y": x + EFFECTS[effect](z) + rng.normal(size=ROWS)}, {}
    if "censored" in model:
        end = rng.uniform(0, 12, ROWS)
        data |= {"y": np.minimum(np.exp(data["y"]), end), "seen": np.exp(data["y"]) < end}
        keywords = {"event": "seen"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        small, large = (
            cdewlr.cde(formula.format(more), data, **keywords).fit(progress=False, n_jobs=1)
            for more in ("", " + s(z)")
        )
    return large.smooth_terms().pvalue[term], large.llf - small.llf


def main(replications):
    cases = list(itertools.product(MODELS, EFFECTS, range(replications)))
    cases += list(itertools.product(MODELS, ["none"], range(replications, 3 * replications)))
    with ProcessPoolExecutor() as pool:
        found = list(pool.map(replicate, *zip(*cases, strict=True), chunksize=20))
    table = pd.DataFrame(found, pd.MultiIndex.from_tuples(cases), ["pvalue", "gain"]).sort_index()
    critical = table.gain.xs("none", level=1).groupby(level=0).quantile(0.95)
    rejected = {"ours": table.pvalue < 0.05, "ratio": table.gain.sub(critical, level=0) > 0}
    print((100 * pd.DataFrame(rejected).groupby(level=[0, 1]).mean()).round(1))


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
