"""Bias, coverage and test size, by simulation.

Usage: python benchmarks/simulation.py [section ...]   (the functions in SECTIONS)
"""

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy import stats
from timing import report, run_sections

import cdewlr
from cdewlr.datasets import simulate_model_i, simulate_model_ii

REPLICATIONS = 500
POSITIVE = (0, np.inf)


def coefficients():
    cases = {
        "Model I": (simulate_model_i, "y ~ y + x:y", [-1, -5]),
        "Model II": (simulate_model_ii, "y ~ y + x:y + I(x**2):y", [-1, -5, 5]),
    }
    for name, (simulate, formula, truth) in cases.items():
        models = [
            cdewlr.cde(formula, simulate(1000, k), support=POSITIVE) for k in range(REPLICATIONS)
        ]
        for method in ("newton", "lcc"):
            fits = [model.fit(method, rng=10_000 + k) for k, model in enumerate(models)]
            errors, se = np.array([f.params - truth for f in fits]), np.array([f.bse for f in fits])
            covered = (np.abs(errors) < stats.norm.isf(0.025) * se).mean(axis=0)
            report(
                f"{name}, {method}: largest bias, in standard errors",
                np.abs(errors.mean(0) / se.mean(0)).max(),
            )
            report("  coverage of each coefficient", *covered)


def covers(results, new, which, truth, simultaneous=False, **keywords):
    lower, upper = results.get_prediction(new, which, **keywords).conf_int(0.05, simultaneous).T
    inside = (lower <= truth) & (truth <= upper)
    return inside.all() if simultaneous else inside


def predictions():
    x, grid, y = np.array([0.1, 0.5, 0.9]), np.linspace(0, 1, 30), np.linspace(0.02, 1.5, 30)
    law, hits = stats.expon(scale=1 / (1 + 5 * x)), []
    for k in range(2 * REPLICATIONS):
        data = simulate_model_i(1000, k)
        results = cdewlr.cde("y ~ y + x:y + np.log(y)", data, support=POSITIVE).fit("newton")
        effect = results.get_margeff("quantile", 0.9).summary_frame().iloc[0]
        slope = np.mean(-5 * np.log(10) / (1 + 5 * data.x) ** 2)
        hit = {
            "mean": covers(results, {"x": x}, "mean", law.mean()),
            "standard deviation": covers(results, {"x": x}, "std", law.std()),
            "90th percentile": covers(results, {"x": x}, "quantile", law.ppf(0.9), q=0.9),
            "density at 1": covers(results, {"x": x}, "pdf", law.pdf(1), y=1),
            "P(y > 1)": covers(results, {"x": x}, "sf", law.sf(1), y=1),
            "simultaneous band for the mean": covers(
                results, {"x": grid}, "mean", 1 / (1 + 5 * grid), True
            ),
            "simultaneous band for a density": covers(
                results, {"x": 0.5}, "pdf", 3.5 * np.exp(-3.5 * y), True, y=y
            ),
            "effect on the 90th percentile": effect.ci_lower < slope < effect.ci_upper,
        }
        hits.append(hit)
    for name in hits[0]:
        report(f"Coverage: {name}", *np.atleast_1d(np.mean([hit[name] for hit in hits], axis=0)))


def smooth_tests():
    for n, effect in ((200, 0), (1000, 0), (200, 0.3)):
        p, covered, grid = [], [], np.linspace(0.05, 0.95, 10)
        for k in range(REPLICATIONS):
            rng = np.random.default_rng(k)
            x, z, g = rng.random(n), rng.random(n), rng.choice(list("abc"), n)
            y = np.sin(5 * x) + effect * np.cos(6 * z) + (0.3 + 0.4 * x) * rng.normal(size=n)
            data = pd.DataFrame({"x": x, "z": z, "g": g, "y": y})
            results = cdewlr.cde("y ~ s(y) * (s(x) + s(z) + g)", data).fit(progress=False)
            p.append(results.smooth_terms().pvalue[["s(y):s(z)", "s(y):g"]])
            covered.append(
                covers(results, {"x": grid, "z": np.pi / 12, "g": "a"}, "mean", np.sin(5 * grid))
            )
        report(
            f"n = {n}, effect of z {effect}: rejections at 5% for s(z), g",
            *(np.array(p) < 0.05).mean(0),
        )
        report("  coverage of the mean, averaged along x", np.mean(covered))


def normal_regression():
    gaps = []
    for k in range(50):
        data = pd.DataFrame(
            np.random.default_rng(k).normal(size=(11_000, 3)), columns=["x", "z", "y"]
        )
        data["y"] += 1 + 2 * data.x - data.z
        train, test = data.iloc[:1000], data.iloc[1000:]
        ols = smf.ols("y ~ x + z", train).fit()
        ours = cdewlr.cde("y ~ s(y) * (s(x) + s(z))", train).fit().predict(test, "logpdf")
        gaps.append(np.mean(stats.norm.logpdf(test.y, ols.predict(test), ols.scale**0.5) - ours))
    report(
        "Normal regression, n = 1000: held-out nats behind OLS, mean and worst",
        np.mean(gaps),
        max(gaps),
    )


SECTIONS = (coefficients, predictions, smooth_tests, normal_regression)

if __name__ == "__main__":
    run_sections(SECTIONS)
