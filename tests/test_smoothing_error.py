"""The allowance for estimated smoothing parameters, against closed forms and by its coverage."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cdewlr
from cdewlr._covariance.smoothing_error import smoothing_error
from cdewlr._solvers.smoothing import SmoothingUncertainty


def added_variance(z, strength, doubt):
    """For one coefficient whose unpenalised estimate is z, with a standard error of 1."""
    kept = np.array([1 / (1 + strength)])
    ridge, group = np.array([strength]), np.array([0])
    return np.sum(smoothing_error(kept * z, np.sqrt(kept)[None], ridge, group, [doubt]) ** 2)


@pytest.mark.parametrize("z", [1.2, 2.0, 5.0, 40.0])
def test_one_coefficient_gets_the_empirical_bayes_correction(z):
    shrinkage = 1 / z**2  # this maximises the marginal likelihood
    strength = shrinkage / (1 - shrinkage)
    # Morris's (1983) term for an estimated shrinkage B is 2 B² z² / (number of coefficients).
    assert_allclose(
        added_variance(z, strength, SmoothingUncertainty(unseen=0)), 2 * shrinkage**2 * z**2
    )


@pytest.mark.parametrize("strength", [0.1, 3.0, 1e4])
def test_an_unseen_effect_adds_the_datas_variance_to_the_priors(strength):
    prior = 1 / strength + 1
    assert_allclose(
        added_variance(0, strength, SmoothingUncertainty()) + 1 / (1 + strength),
        prior / (1 + prior),
    )


def faint_curve(seed, n=200):
    rng = np.random.default_rng(seed)
    x = rng.random(n)
    return pd.DataFrame({"x": x, "y": x + 0.25 * np.sin(7 * x) + rng.normal(size=n)})


def test_a_curve_that_is_smoothed_away_stays_inside_the_band():
    x, covered = np.linspace(0.02, 0.98, 10), []
    for seed in range(60):
        results = cdewlr.cde("y ~ s(x)", faint_curve(seed), shape="normal", scale="1").fit()
        lower, upper = results.get_prediction({"x": x}).conf_int(simultaneous=True).T
        truth = x + 0.25 * np.sin(7 * x)
        covered.append(((lower < truth) & (truth < upper)).all())
    assert np.mean(covered) > 0.82  # with the smoothing taken as known, it is about two thirds


def test_given_smoothing_parameters_are_taken_as_known(tmp_path):
    model = cdewlr.cde("y ~ s(y) * s(x)", faint_curve(1), support=(-np.inf, np.inf))
    free = model.fit()
    held = model.fit(smoothing=free.smoothing)
    new = {"x": [0.1, 0.5, 0.9]}
    assert (held.get_prediction(new).se < free.get_prediction(new).se).all()
    held.save(tmp_path / "held.cde")
    robust = cdewlr.load(tmp_path / "held.cde").get_robustcov_results("HC0")
    assert_allclose(robust.bse, model.fit(smoothing=free.smoothing, cov_type="HC0").bse, rtol=1e-6)


def test_a_sandwich_with_atoms_is_near_the_usual_covariance_of_a_right_model():
    data = faint_curve(2, 500).assign(y=lambda d: np.exp(d.y) * (d.index % 3 > 0))
    both = cdewlr.cde("y ~ s(x)", data, atoms=[0], transform="log").fit(cov_type="HC0")
    plain = cdewlr.cde("y ~ s(x)", data, atoms=[0], transform="log").fit()
    new = {"x": [0.1, 0.5, 0.9]}
    assert_allclose(both.get_prediction(new).se, plain.get_prediction(new).se, rtol=0.35)


@pytest.mark.parametrize("formula", ["y ~ s({})", "y ~ s(y) * s({})"])
def test_a_covariates_name_does_not_matter(formula):
    data = faint_curve(3)
    fits = [
        cdewlr.cde(formula.format(name), data.rename(columns={"x": name})).fit()
        for name in ("x", "random", "quadratic", "wiggly")
    ]
    for other in fits[1:]:
        assert_allclose(other.bse, fits[0].bse)
        assert_allclose(other.smooth_terms(), fits[0].smooth_terms())


@pytest.mark.parametrize("shape", ["normal", "auto"])
def test_a_scale_does_not_chase_heavily_weighted_rows(shape):
    for seed in (3, 4):
        rng = np.random.default_rng(seed)
        x = np.sort(rng.normal(size=200))
        data = {"x": x, "y": 2 * x + rng.normal(size=200)}
        results = cdewlr.cde("y ~ x", data, sampling_weights=np.exp(x), shape=shape).fit()
        assert_allclose(results.predict(which="std"), 1, atol=0.5)
