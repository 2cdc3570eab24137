"""A link for the mean, with its defaults: coverage, held-out scores and speed.

Usage: python benchmarks/means.py [coverage_50] [coverage_1000] [counts] [zeros] [speed]
"""

import time

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from responses import COUNTS, ZEROS, load, over_folds
from scipy import optimize, stats
from speed import peak_megabytes
from timing import report, run_sections

import cdewlr

INTERCEPT, SLOPE, GROUP = 0.5, 0.3, 0.4
# Rows in the middle of the data, and at its edge.
NEW = pd.DataFrame({"x": [0.0, 1.0], "g": [0, 1], "t": 1.0})
REPLICATIONS = 400


def fit(formula, data, **keywords):
    return cdewlr.cde(formula, data, **keywords).fit(progress=False, n_jobs=1)


def mean_of(rows):
    return (rows.t * np.exp(INTERCEPT + SLOPE * rows.x + GROUP * rows.g)).to_numpy()


def noise(rng, rows, level):
    """Gamma errors of mean 1, whose variance changes 150-fold with the covariates."""
    shape = np.exp(level - rows.x.clip(-2, 2) - rows.g)
    return rng.gamma(shape, 1 / shape)


def underdispersed(rng, mean, rows):
    trials = np.ceil(1.5 * mean).astype(int)
    return rng.binomial(trials, mean / trials)


COUNTED = {"support": "counts"}
KINDS = {
    "Poisson": (lambda rng, m, _: rng.poisson(m), COUNTED),
    "negative binomial": (lambda rng, m, _: rng.poisson(rng.gamma(1.5, m / 1.5)), COUNTED),
    "zero-inflated": (lambda rng, m, _: rng.poisson(m / 0.7) * (rng.random(len(m)) < 0.7), COUNTED),
    "underdispersed": (underdispersed, COUNTED),
    "compound Poisson": (lambda rng, m, _: rng.gamma(2 * rng.poisson(m / 2)), {"atoms": [0]}),
    "log-normal": (lambda rng, m, _: m * rng.lognormal(-0.5, 1, len(m)), {}),
    "counts, changing spread": (lambda rng, m, d: rng.poisson(m * noise(rng, d, 1)), COUNTED),
    "amounts, changing spread": (lambda rng, m, d: m * noise(rng, d, 1.5), {}),
}


def covers(kind, n, seed):
    (draw, keywords), rng = KINDS[kind], np.random.default_rng([1, n, seed])
    rows = pd.DataFrame({"x": rng.normal(size=n), "g": np.arange(n) % 2})
    rows["t"] = 10 ** rng.uniform(-1, 1, n)
    results = fit(
        "y ~ x + g", rows.assign(y=draw(rng, mean_of(rows), rows)), exposure="t", **keywords
    )
    found = pd.concat([results.ratios(), results.get_prediction(NEW).summary_frame()])
    truth = [*np.exp([SLOPE, GROUP]), *mean_of(NEW)]
    return [*((found.ci_lower < truth) & (truth < found.ci_upper)), results.converged]


def coverage(n):
    print(f"n = {n}: the ratios of x and g; the means in the middle and at the edge; converged")
    for kind in KINDS:
        report(kind, *100 * np.mean([covers(kind, n, seed) for seed in range(REPLICATIONS)], 0))


def coverage_50():
    coverage(50)


def coverage_1000():
    coverage(1000)


def score_counts(terms, train, test):
    ours = fit(f"y ~ {terms}", train, link="log", support="counts")
    start = smf.glm(f"y ~ {terms}", train, family=sm.families.NegativeBinomial()).fit().params
    model = smf.negativebinomial(f"y ~ {terms}", train)
    theirs = model.fit([*start, 0.1], disp=0, maxiter=500)
    theirs = model.fit(theirs.params, "newton", disp=0)  # BFGS alone can stop short
    assert theirs.mle_retvals["converged"]
    size = 1 / theirs.params["alpha"]
    logs = stats.nbinom.logpmf(test.y, size, size / (size + theirs.predict(test)))
    return {"score": (logs - ours.predict(test, "logpmf")).mean()}


def tweedie(terms, train, power):
    """The log-likelihood, the dispersion that maximises it, and the GLM."""
    family = sm.families.Tweedie(var_power=power)
    glm = smf.glm(f"y ~ {terms}", train, family=family).fit()

    def loss(log_scale):
        value = -family.loglike(train.y.to_numpy(), glm.mu, scale=np.exp(log_scale))
        return value if np.isfinite(value) else 1e300

    best = optimize.minimize_scalar(loss, bounds=np.log(glm.scale) + np.array([-2.5, 1]))
    return -best.fun, power, np.exp(best.x), glm


def score_zeros(terms, train, test, draws=2000):
    """The Tweedie's power is the likeliest on a grid, and its CRPS comes from draws."""
    ours = fit(f"y ~ {terms}", train, link="log", atoms=[0])
    fits = (tweedie(terms, train, power) for power in np.arange(1.1, 1.95, 0.1))
    _, p, scale, glm = max(fits, key=lambda found: found[0])
    mean, rng = glm.predict(test).to_numpy(), np.random.default_rng(0)
    claims = rng.poisson(mean ** (2 - p) / (scale * (2 - p)), (draws, len(test)))
    y = np.sort(rng.gamma(claims * (2 - p) / (p - 1), scale * (p - 1) * mean ** (p - 1)), axis=0)
    half_spread = (2 * np.arange(draws) - draws + 1) @ y / (draws * (draws - 1))
    theirs = np.mean(np.abs(y - test.y.to_numpy()).mean(axis=0) - half_spread)
    return {"ours": ours.evaluate(test)["crps"], "theirs": theirs}


def compare(title, sets, score, summary):
    print(title)
    found = {name: summary(over_folds(score, load(name, sets))) for name in sets}
    for name, value in (*found.items(), ("Mean", np.mean([*found.values()]))):
        print(f"{name:<20}{value:8.4f}")


def counts():
    compare("Loss less the negative binomial's", COUNTS, score_counts, lambda found: found.score)


def zeros():
    compare("CRPS over the Tweedie GLM's", ZEROS, score_zeros, lambda f: f.ours / f.theirs)


def seconds(function):
    started = time.process_time()
    function()
    return time.process_time() - started


def speed(n=1_000_000, formula="y ~ x0 + x1 + x2 + x3 + x4"):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 5))).add_prefix("x")
    mean = np.exp(data @ [0.2, -0.1, 0.3, 0.1, 0]) * (t := 10 ** rng.uniform(-1, 1, n))
    data = data.assign(t=t, y=rng.poisson(rng.gamma(2, mean / 2)))
    calls = {
        "theirs": lambda: smf.negativebinomial(formula, data, exposure=data.t).fit(disp=0).bse,
        "learned": lambda: fit(formula, data, support="counts", exposure="t").bse,
        "named": lambda: fit(formula, data, shape="negative_binomial", exposure="t").bse,
    }
    times = pd.DataFrame([{name: seconds(f) for name, f in calls.items()} for _ in range(3)]).min()
    for name in ("learned", "named"):
        report(f"{n:,} rows, {name}: time / statsmodels'", times[name] / times["theirs"])
        report("  peak MB above the data", peak_megabytes(calls[name]))


if __name__ == "__main__":
    run_sections([coverage_50, coverage_1000, counts, zeros, speed])
