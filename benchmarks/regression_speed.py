"""Speed and memory of regression formulas with their defaults, as ratios from one run.

Usage: python benchmarks/regression_speed.py [section ...], of linear, small, smooths, scaling,
groups and interactions.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from regression_peers import held_out, ngboost, ours
from speed import fit, peak_megabytes
from timing import best_of, report, run_sections, timed

LINEAR, SMOOTH = "y ~ x0 + x1 + x2 + x3 + x4", "y ~ s(x0) + s(x1) + s(x2) + s(x3)"


def covariates(n, count=5):
    rng = np.random.default_rng(0)
    return pd.DataFrame({f"x{k}": rng.random(n) for k in range(count)}), rng


def gamma_data(n):
    x, rng = covariates(n)
    return x.assign(y=rng.gamma(3, np.exp(x @ [0.5, -0.3, 0.2, 0.4, 0]) / 3))


def curved_data(n):
    x, rng = covariates(n, 4)
    mean = np.sin(6 * x.x0) + x.x1**2 + np.exp(x.x2)
    return x.assign(y=mean + (0.5 + 0.5 * x.x3) * rng.normal(size=n))


def linear():
    data, family = gamma_data(1_000_000), sm.families.Gamma(sm.families.links.Log())
    own, theirs = best_of(
        2, lambda: fit(data, LINEAR), lambda: smf.glm(LINEAR, data, family=family).fit().bse
    )
    report("1,000,000 rows, five linear terms: time / Gamma GLM's", own / theirs)
    report("  peak MB above the data", peak_megabytes(lambda: fit(data, LINEAR)))


def small():
    data = pd.read_csv(Path(__file__).parents[1] / "data" / "cps1985.csv")
    formula = "wage ~ experience + education + gender"
    own, named, theirs = best_of(
        20,
        lambda: fit(data, formula),
        lambda: fit(data, formula, {"shape": "normal", "scale": "1"}),
        lambda: smf.ols(formula, data).fit().bse,
    )
    report("534 rows: time / OLS's; with a normal shape", own / theirs, named / theirs)


def smooths():
    data = curved_data(1_000_000)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder) / "data.csv", index=False)
        code = (
            'library(mgcv); d <- read.csv("data.csv", colClasses = "numeric");'
            f'cat(system.time(bam({SMOOTH}, data = d, discrete = TRUE))["elapsed"])'
        )
        run = subprocess.run(["Rscript", "-e", code], cwd=folder, capture_output=True, check=True)
    seconds = timed(lambda: fit(data, SMOOTH))[0]
    report("1,000,000 rows, four smooths: time / bam's", seconds / float(run.stdout))


def scaling():
    for make, formula in ((gamma_data, LINEAR), (curved_data, SMOOTH)):
        tables = (make(n) for n in (10**4, 10**5, 10**6))
        times = np.array([timed(lambda data=data, f=formula: fit(data, f))[0] for data in tables])
        report(f"Ten times the rows, up to 1e5 and 1e6: {formula}", *times[1:] / times[:-1])


def groups():
    x, rng = covariates(50_000, 1)
    g = rng.integers(1000, size=len(x))
    data = x.assign(
        g=[f"g{k}" for k in g], y=x.x0 + rng.normal(size=1000)[g] + rng.normal(size=len(x))
    )
    own, plain, theirs = best_of(
        2,
        lambda: fit(data, "y ~ x0 + s(g)"),
        lambda: fit(data, "y ~ x0 + s(g)", {"shape": "normal", "scale": "1"}),
        lambda: smf.mixedlm("y ~ x0", data, groups="g").fit().bse,
    )
    report(
        "1,000 levels, 50,000 rows: time / MixedLM's; with a normal shape",
        own / theirs,
        plain / theirs,
    )


def interactions():
    """Friedman's first function, with a further interaction and a spread that changes."""
    x, rng = covariates(56_250, 8)
    mean = 10 * np.sin(np.pi * x.x0 * x.x1) + 20 * (x.x2 - 0.5) ** 2 + 10 * x.x3 * (x.x4 > 0.5)
    data = x.assign(y=mean + (0.5 + x.x5) * rng.normal(size=len(x)), fold=x.index % 5)
    own, theirs = (held_out(each, data, folds=1) for each in (ours("y ~ ."), ngboost))
    report("45,000 rows, y ~ .: processor time / NGBoost's", own["s"] / theirs["s"])
    report("  held-out loss: ours, NGBoost's", own["loss"], theirs["loss"])


if __name__ == "__main__":
    run_sections([linear, small, smooths, scaling, groups, interactions])
