"""Processor time of means and marginal effects over that of a Gamma GLM's fit, from one run.

Usage: python benchmarks/answers.py [rows]
"""

import sys
import time

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf
from regression_speed import LINEAR, gamma_data
from timing import report

import cdewlr


def models(data):
    """Each family's data and keywords."""
    rng = np.random.default_rng(1)
    spread = data.assign(y=data.y ** (0.7 + 0.6 * data.x4))
    zeros = data.assign(y=data.y * (rng.random(len(data)) < 0.5 + 0.4 * data.x0))
    return {
        "the default": (data, {}),
        "the default, with a spread that changes": (spread, {}),
        "log-normal": (data, {"shape": "normal", "transform": "log"}),
        "learned transform": (data, {"transform": "spline"}),
        "learned transform, with a scale": (spread, {"transform": "spline", "scale": "x4"}),
        "link, learned family": (data, {"link": "log"}),
        "link, gamma": (data, {"link": "log", "shape": "gamma"}),
        "hurdle": (zeros, {"atoms": 0}),
    }


def seconds(function, repeats=2):
    times = []
    for _ in range(repeats):
        started = time.process_time()
        function()
        times.append(time.process_time() - started)
    return min(times)


def main(rows=1_000_000):
    data, family = gamma_data(rows), sm.families.Gamma(sm.families.links.Log())
    glm = seconds(lambda: smf.glm(LINEAR, data, family=family).fit().bse)
    report(f"{rows:,} rows: seconds for a Gamma GLM's fit", glm)
    print("Time over that, of predict() and of get_margeff():")
    for name, (table, keywords) in models(data).items():
        results = cdewlr.cde(LINEAR, table, **keywords).fit(progress=False)
        report(f"  {name}", seconds(results.predict) / glm, seconds(results.get_margeff) / glm)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
