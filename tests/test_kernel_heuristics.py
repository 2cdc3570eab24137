"""Each of a kernel's heuristics earns its place: a check passes with it, and fails without it."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import cdewlr
from cdewlr._building import discrete, domain, point_masses
from cdewlr._choosing import interactions
from cdewlr._fitting import guarding
from cdewlr._formula import layout, smooths
from cdewlr._smooths import choice, splines
from cdewlr._smooths.basis import Warp
from cdewlr._solvers import guard

pytestmark = pytest.mark.filterwarnings("ignore::cdewlr.exceptions.CDEWarning")
SMOOTH = "y ~ s(y) * s(x)"


def regret(formula, draw, n, **keywords):
    """Nats a row lost to the truth. ``draw`` gives covariates and their true distribution."""
    rng = np.random.default_rng(0)
    columns, law = draw(rng, n + 1000)
    data = pd.DataFrame(columns).assign(y=law.rvs(random_state=rng))
    which = "logpmf" if hasattr(law, "logpmf") else "logpdf"
    results = cdewlr.cde(formula, data[:n], **keywords).fit()
    return np.mean(getattr(law, which)(data.y)[n:] - results.predict(data[n:], which))


def rows_with_a_stray_mode(seed=19):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(150, 1)) + 0.5 * rng.standard_t(4, (150, 5))
    data = pd.DataFrame(x, columns=list("abcde"))
    data["y"] = 0.3 * x[:, 0] + (0.4 + 0.2 * np.tanh(x[:, 1])) * rng.standard_t(3, 150)
    results = cdewlr.cde("y ~ s(y) * (s(a) + s(b) + s(c) + s(d) + s(e))", data).fit()
    law = results.get_distribution({name: rng.choice(data[name], 500) for name in "abcde"})
    low, high = np.sort(data.y)[[1, -2]]
    grid = np.linspace(2 * data.y.min() - high, 2 * data.y.max() - low, 600)
    densities = law.pdf(grid[:, None]).T
    modes = (grid[signal.find_peaks(pdf, prominence=0.02 * pdf.max())[0]] for pdf in densities)
    return sum(len(own) > 1 and not low < own.min() < own.max() < high for own in modes)


def bounded_trend(rng):
    x = rng.normal(size=(100, 1)) * [1, -1, 1] + 0.4 * rng.normal(size=(100, 3))
    data = pd.DataFrame(x, columns=list("abc"))
    data["y"] = np.tanh(x[:, 0] + x[:, 1]) + 0.3 * rng.normal(size=100)
    return data, cdewlr.cde("y ~ s(y) * (a + b + c)", data).fit()


def mass_past_a_bounded_trend():
    """The truth has next to none there, in any combination of the covariates."""
    data, results = bounded_trend(rng := np.random.default_rng(0))
    y = data.y
    law = results.get_distribution({name: rng.choice(data[name], 300) for name in "abc"})
    return np.max(law.cdf(y.min() - np.ptp(y) / 4) + law.sf(y.max() + np.ptp(y) / 4))


def second_modes_past_a_ceiling(seed=0):
    """The upper mode follows a + b until it meets a ceiling, which the rows seldom reach."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(200, 1)) * [1, -1] + 0.3 * rng.normal(size=(200, 2))
    data, lower = pd.DataFrame(x, columns=list("ab")), rng.random(200) < 0.5
    first, second = rng.normal(0, 0.5, 200), rng.normal(3 + np.clip(x.sum(axis=1), -0.5, 0.5), 0.03)
    y = data["y"] = np.where(lower, first, second)
    results = cdewlr.cde("y ~ s(y) * (a + b)", data).fit()
    law = results.get_distribution({name: rng.choice(data[name], 100) for name in "ab"})
    grid = np.linspace(1.5, y.max() + 2, 600)
    modes = grid[law.pdf(grid[:, None]).argmax(axis=0)]
    return np.sum((modes > np.sort(y)[-2]) & (np.abs(law.cdf(1.5) - 0.5) < 0.49))


def regret_for_a_trend_to_the_last_response():
    def draw(rng, n):
        x = rng.normal(size=n)
        return {"x": x}, stats.norm(x, 0.2)

    return regret("y ~ s(y) * x", draw, 100)


def steps_to_hold_a_bounded_trend():
    """Conditions that join only once a fit has settled make it settle again."""
    return len(bounded_trend(np.random.default_rng(1))[1].fit_history["llf"])


def survivors_long_after_a_plateau():
    """A hidden tail must fall at last, though the data would have it go on rising."""
    rng = np.random.default_rng(0)
    x, t = rng.normal(size=300), np.where(rng.random(300) < 0.5, rng.exponential(size=300), np.inf)
    data = {"x": x, "y": np.minimum(t, 8), "seen": t < 8}
    results = cdewlr.cde("y ~ s(y) * x", data, event="seen").fit(maxiter=60)
    assert results.converged
    return results.predict({"x": 0}, "sf", y=1e30).item()


def regret_for_a_skewed_response():
    def draw(rng, n):
        x = rng.normal(size=n)
        return {"x": x}, stats.lognorm(0.5, scale=np.exp(x))

    return regret(SMOOTH, draw, 300)


def regret_for_a_skewed_covariate():
    def draw(rng, n):
        x = rng.normal(size=n)
        return {"x": np.exp(2 * x)}, stats.norm(x, 0.5)

    return regret(SMOOTH, draw, 300)


def regret_for_a_wave_in_a_skewed_covariate():
    def draw(rng, n):
        x = rng.exponential(size=n)
        return {"x": x}, stats.norm(np.sin(2 * x), 0.3)

    return regret(SMOOTH, draw, 200)


def columns_for_each_row():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 6)), columns=list("abcdey"))
    model = cdewlr.cde("y ~ s(y) * (s(a) + s(b) + s(c) + s(d) + s(e))", data)
    return len(model.exog_names) / 300


def error_of_a_rounded_density(step=1.5):
    rng = np.random.default_rng(0)
    y = np.round(rng.normal(size=3000) / step) * step
    grid = np.linspace(-3, 3, 200)
    pdf = cdewlr.cde("y ~ s(y)", {"y": y}).fit().get_distribution({}).pdf(grid)
    return np.abs(pdf - stats.norm.pdf(grid, scale=np.sqrt(1 + step**2 / 6))).max()


def error_at_a_tie():
    """A rounded uniform response has an eighth of its mass within a quarter of each value."""
    law = cdewlr.cde("y ~ s(y)", {"y": np.repeat(range(4), 300)}).fit().get_distribution({})
    return abs(np.diff(law.cdf([-0.25, 0.25])).item() - 1 / 8)


def error_beside_a_point_mass():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=600)
    y = np.where(rng.random(600) < 0.7 - 0.4 * x, 0, rng.lognormal(1 + x, 1))
    points = np.array([-1e-9, 0.5, 1, 3])
    cdf = cdewlr.cde(SMOOTH, {"x": x, "y": y}).fit().predict(which="cdf", y=points).mean()
    return np.abs(cdf - (y[:, None] <= points).mean(axis=0)).max()


def error_with_three_values():
    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=200), "y": rng.integers(3, size=200)}
    results = cdewlr.cde("y ~ s(y) * x", data, support="counts").fit()
    shares = results.predict(which="pmf", y=range(3)).mean()
    return np.abs(shares - np.bincount(data["y"]) / 200).max()


def regret_for_overdispersed_counts():
    def draw(rng, n):
        x = rng.normal(size=n)
        return {"x": x}, stats.nbinom(1, 1 / (1 + np.exp(1.5 + x)))

    return regret("y ~ x", draw, 1000, support="counts")


def share_of_a_rating_that_nobody_chose():
    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=600), "y": rng.choice([0, 2, 4, 6], 600)}
    results = cdewlr.cde("y ~ x", data, support=cdewlr.Discrete(range(7))).fit()
    return results.predict(which="pmf", y=3).mean()


def regret_for_an_interaction_among_idle_covariates():
    def draw(rng, n):
        x = rng.uniform(-1, 1, (6, n))
        return dict(zip("abcdef", x, strict=True)), stats.norm(np.sin(4 * x[0] * x[1]), 0.2)

    return regret("y ~ .", draw, 400)


def always(value):
    return lambda *args, **keywords: value


def every_probe(value):
    return lambda logs, mass: np.full(logs.shape[1], value)


def knots_anywhere(u, spans, mix, value, apart, place=splines._place_knots):
    return place(u, spans, mix, value, 0)


def guessed_stretch(x, variable, target, guess, learn=interactions.learn_stretch):
    return guess, learn(x, variable, target, guess)[1]


def usual_spline(spread, shared):
    return splines.response_spline("y", spread, None, Warp(), np.full(2, np.nan), shared)


def even_warp(sample, spread, covariate, target):
    return choice.even_warp(spread)


# Each heuristic's measure and its limit, and the attribute and value that switch it off.
HEURISTICS = {
    "tightening": (rows_with_a_stray_mode, 1, guard, "_MOST_TIGHTENINGS", 0),
    "overhang": (mass_past_a_bounded_trend, 0.1, guarding, "_OVERHANG", np.inf),
    "first weights": (steps_to_hold_a_bounded_trend, 18, guarding, "_GENTLE", 1e-9),
    "second modes": (
        lambda: second_modes_past_a_ceiling(4),
        1,
        guard,
        "_has_two_modes",
        every_probe(False),
    ),
    "single modes stay": (
        regret_for_a_trend_to_the_last_response,
        0.1,
        guard,
        "_has_two_modes",
        every_probe(True),
    ),
    "short steps": (second_modes_past_a_ceiling, 1, guarding, "_STEP", np.array([0.11, 0.21])),
    "hidden tail": (survivors_long_after_a_plateau, 0.01, guarding, "_STIFF", 0),
    "response's warp": (
        regret_for_a_skewed_response,
        0.05,
        choice,
        "response_warp",
        always(Warp()),
    ),
    "covariate's warp": (
        regret_for_a_skewed_covariate,
        0.05,
        choice,
        "covariate_warp",
        always(Warp()),
    ),
    "no needless warp": (
        regret_for_a_wave_in_a_skewed_covariate,
        0.15,
        choice,
        "covariate_warp",
        even_warp,
    ),
    "trimming": (columns_for_each_row, 1, layout, "_FEWEST_COLUMNS", 10**6),
    "knots apart": (error_of_a_rounded_density, 0.03, splines, "_place_knots", knots_anywhere),
    "ties' cells": (error_at_a_tie, 0.04, domain, "find_ties", always(None)),
    "point masses": (error_beside_a_point_mass, 0.03, point_masses, "_LEAST_SHARE", 2),
    "few values": (error_with_three_values, 0.05, smooths, "few_values_spline", usual_spline),
    "shifted log": (
        regret_for_overdispersed_counts,
        0.04,
        discrete,
        "_scale_for_counts",
        always(None),
    ),
    "avoided rating": (
        share_of_a_rating_that_nobody_chose,
        1 / 600,
        discrete,
        "_NO_ACCIDENT",
        np.inf,
    ),
    "stretches": (
        regret_for_an_interaction_among_idle_covariates,
        0.2,
        interactions,
        "learn_stretch",
        guessed_stretch,
    ),
}


@pytest.mark.parametrize("name", HEURISTICS)
def test_a_check_passes_only_with_the_heuristic(name, monkeypatch):
    measure, limit, *switch = HEURISTICS[name]
    assert measure() < limit
    monkeypatch.setattr(*switch)
    try:
        without = measure()
    except cdewlr.exceptions.CDEError:
        return
    assert without >= limit
