"""The means of many rows, and their summed gradients, against those of each row's own integral."""

import numpy as np
import pandas as pd
import pytest
from helpers_reports import KINDS, fitted, table
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import cdewlr
from cdewlr._distribution.chebyshev import Series, box_around
from cdewlr._runtime.jobs import job
from cdewlr.exceptions import ExtrapolationWarning, IntegrationWarning

MANY = table(1200)
OTHERS = {
    "learned shape": ("y ~ x + g", {}),
    "a far origin": ("I(y + 1e6) ~ x", {"shape": "t", "transform": "identity", "scale": "x"}),
    "a cut support": ("y ~ x", {"shape": "normal", "transform": "log", "support": (0, 20)}),
    "a link with an atom": ("spent ~ x + g", {"link": "log", "atoms": 0}),
}


@given(st.floats(-3, 3), st.floats(0, 5), st.floats(0, 2))
def test_a_series_keeps_to_its_tolerance(start, first, second):
    def function(x):
        return np.array([np.sin(3 * x[0]) * np.exp(x[1]), np.tanh(x[0] - x[1])])

    points = start + np.random.default_rng(0).random((2, 200)) * [[first], [second]]
    series = Series.of(lambda x: (function(x), np.full(2, 1e-6)), box_around(points))
    assert_allclose(series(points), function(points), rtol=0, atol=1e-6)
    assert_allclose(series.total(points, points[0]), series(points) @ points[0], atol=1e-9)


@pytest.mark.parametrize("function", [np.abs, lambda x: np.cos(16 * np.arccos(x))])
def test_no_series_is_given_for_a_kink_or_for_a_wave_that_hides_between_nodes(function):
    box = np.array([[-1.0, 1], [0, 0]])
    assert Series.of(lambda x: (function(x[:1]), np.array([1e-8])), box) is None


@pytest.mark.parametrize("kind", [*KINDS, *OTHERS])
def test_every_family(kind):
    formula, keywords = (KINDS | OTHERS)[kind]
    fit = (fitted(kind) if kind in KINDS else cdewlr.cde(formula, MANY, **keywords).fit())._fit
    with job():
        law, halves = fit.law(MANY), [fit.law(MANY[:600]), fit.law(MANY[600:])]
        mean, weight = law.mean(), MANY.w.to_numpy()
        expected = np.hstack([half.moment(1, np.zeros(600)) for half in halves])
        assert_allclose(mean, expected, rtol=0, atol=1e-7)
        expected = np.hstack([half.mean_gradient(half.mean()) for half in halves]) @ weight
        assert_allclose(law.total_mean_gradient(mean, weight), expected, rtol=1e-6, atol=1e-4)
    interpolated = "link" not in keywords and kind != "kernel"
    assert sum(series is not None for series in law.notes.series.values()) == 2 * interpolated


def test_a_log_normals_effect_and_its_standard_error():
    results = cdewlr.cde("y ~ x", data := table(7000), **KINDS["log-normal"][1]).fit()

    def effect(a, b, c, d):
        variance = np.exp(2 * (c + d * data.x))
        return np.mean(np.exp(a + b * data.x + variance / 2) * (b + d * variance))

    theta, found = results.params.to_numpy(), results.get_margeff()
    slope = [(effect(*theta + h) - effect(*theta - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    assert_allclose(found.margeff, effect(*theta), rtol=1e-6)
    assert_allclose(found.margeff_se, np.sqrt(slope @ results.cov_params() @ slope), rtol=1e-5)


def test_rows_with_no_mean_are_not_interpolated():
    noise = stats.logistic.rvs(size=1200, random_state=0) * np.exp(2 * MANY.x - 1.5)
    keywords = {"shape": "logistic", "transform": "log", "scale": "x"}
    results = cdewlr.cde("y ~ x", MANY.assign(y=np.exp(noise)), **keywords).fit()
    with pytest.warns(IntegrationWarning):
        found, halves = results.predict(), [results.predict(MANY[k : k + 600]) for k in (0, 600)]
    assert 0 < np.isinf(found).mean() < 1
    assert_allclose(found, pd.concat(halves))


def test_the_pilot_sample_tells_that_an_effect_is_extrapolated():
    data = table(7000).assign(died=lambda d: d.y < 1.5, y=lambda d: d.y.clip(upper=1.5))
    results = cdewlr.cde("y ~ x", data, event="died").fit()
    with pytest.warns(ExtrapolationWarning, match="follow-up ends"):
        assert np.isinf(results.get_margeff().margeff_se).all()
