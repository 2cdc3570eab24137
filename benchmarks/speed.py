"""Speed and memory, as ratios from one run. Each fit is timed from formula to standard errors.

Usage: python benchmarks/speed.py [section ...]   (the functions in SECTIONS)
"""

import functools
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from timing import best_of, report, run_sections, timed

import cdewlr
from cdewlr.datasets import simulate_model_i

FORMULA = "y ~ y + x:y + I(x**2):y"


def fit(data, formula=FORMULA, model=None, **keywords):
    results = cdewlr.cde(formula, data, **(model or {})).fit(progress=False, **keywords)
    assert results.bse.notna().all()
    return results


def peak_megabytes(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def glm():
    data = simulate_model_i(1_000_000, rng=0)
    results = fit(data)
    exponents = -np.random.default_rng(0).random((results.n_nodes, len(data)))
    out = np.ones_like(exponents)
    ours, alone, theirs, floor = best_of(
        5,
        lambda: fit(data),
        lambda: fit(data, n_jobs=1),
        lambda: smf.glm("y ~ x + I(x**2)", data, family=sm.families.Gamma()).fit().bse,
        lambda: np.exp(exponents, out=out),
    )
    report("1,000,000 rows: time / Gamma GLM's", ours / theirs)
    report("  the same on one thread", alone / theirs)
    report(f"  time / one np.exp over rows x {results.n_nodes} nodes", ours / floor)
    report("  peak MB above the data", peak_megabytes(lambda: fit(data)))


def quantiles():
    data, new = simulate_model_i(1_000_000, rng=0), simulate_model_i(1_000_000, rng=1)
    results = fit(data)

    def predict():
        return results.predict(new, "quantile", q=[0.1, 0.5, 0.9])

    fitting, predicting = best_of(5, lambda: fit(data), predict)
    report("3 quantiles for 1,000,000 new rows: time / the fit's", predicting / fitting)
    report("  peak MB, with the 24 MB result", peak_megabytes(predict))


def published():
    data = simulate_model_i(20_000, rng=0)
    slow = timed(lambda: fit(data, method="wlr", variant="published"))[0]
    report("20,000 rows: published wlr's time / ours", slow / best_of(5, lambda: fit(data))[0])


def subsampling():
    data, grid = simulate_model_i(20_000, rng=0), {"quadrature": "grid", "n_points": 100}
    calls = [lambda m=m: fit(data, model=grid, method=m, rng=0) for m in ("wlr", "lcc")]
    slow, quick = best_of(3, *calls)
    full, lcc = (call() for call in calls)
    shifted = fit(data.assign(y=data.y - 10), model=grid, method="lcc", rng=0)
    report("20,000 rows, 100 nodes: wlr's time / lcc's", slow / quick)
    report(
        "  lcc's distance from wlr, in standard errors",
        ((lcc.params - full.params) / full.bse).abs().max(),
    )
    report(
        "  the same between lcc on y and on y - 10",
        ((lcc.params - shifted.params) / full.bse).abs().max(),
    )


def scaling():
    sizes = [10**k for k in range(4, 8)]
    frames = [simulate_model_i(n, rng=0) for n in sizes]
    times = best_of(3, *(lambda data=data: fit(data, method="newton") for data in frames))
    for n, ratio in zip(sizes[1:], np.divide(times[1:], times[:-1]), strict=True):
        report(f"{n:,} rows: time / that of a tenth as many", ratio)


def dense():
    for n in (50_000, 500_000):
        data = simulate_model_i(n, rng=0)
        peak = peak_megabytes(lambda data=data: fit(data, "y ~ y + I(x * y)"))
        report(f"A term that does not factor, {n:,} rows: peak MB", peak)


def categorical():
    def per_pass(n):
        data = simulate_model_i(n, rng=0).assign(g=lambda d: (d.x * 20).astype(int))
        model = cdewlr.cde("y ~ y + C(g):y", data)
        likelihood = model._spec.likelihood(model._sample)
        return best_of(50, lambda: likelihood.evaluate(np.zeros(20)))[0]

    report(
        "20 distinct rows: one iteration on 1,000,000 rows / on 10,000",
        per_pass(10**6) / per_pass(10**4),
    )


def smooth_data(n):
    rng = np.random.default_rng(0)
    x1, x2 = rng.random((2, n))
    y = np.sin(6 * x1) + x2**2 + (0.3 + 0.5 * x2) * rng.normal(size=n)
    return pd.DataFrame({"x1": x1, "x2": x2, "y": y, "fold": 0})


def threads():
    cases = {
        "4,000,000 rows": (simulate_model_i(4_000_000, rng=0), FORMULA),
        "two smooths, 100,000 rows": (smooth_data(100_000), "y ~ s(y) * (s(x1) + s(x2))"),
    }
    for label, (data, formula) in cases.items():
        build = functools.partial(cdewlr.cde, formula, data)
        calls = [functools.partial(build().fit, n_jobs=k, progress=False) for k in (1, 2)]
        building, one, two = best_of(7, build, *calls)
        assert calls[0]().params.equals(calls[1]().params)
        report(f"fit() with n_jobs=1 / n_jobs=2, {label}", one / two)
        report(
            "  with the time to build the model added to both", (building + one) / (building + two)
        )


def smooths():
    import peers

    data = smooth_data(101_000)
    train, test = data.iloc[:100_000], data.iloc[100_000:]
    found = {name: peers.METHODS[name](train, test) for name in ("cdewlr", "gaulss", "NGBoost")}
    for name in ("gaulss", "NGBoost"):
        report(
            f"Two smooths, 100,000 rows: {name}'s time / ours", found[name][0] / found["cdewlr"][0]
        )
    for name, (_, logs) in found.items():
        report(f"  {name}'s held-out loss", -np.mean(logs))


SECTIONS = (glm, quantiles, published, subsampling, scaling, dense, categorical, threads, smooths)

if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the paper's grid and statsmodels' Gamma link both warn
    run_sections(SECTIONS)
