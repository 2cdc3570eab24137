"""Each of a regression's tuned rules, with a case that passes with it and fails without it."""

import contextlib
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special, stats

import cdewlr
from cdewlr._regression.likelihood import AdditiveLikelihood
from cdewlr._regression.start import weighted_quantiles
from cdewlr._solvers.smoothing import SmoothingUncertainty
from cdewlr.exceptions import CDEError

NORMAL, SIX = stats.norm(), "y ~ x0 + x1 + x2 + x3 + x4 + x5"
SHAPE, RULES = "_families.location_scale.", {}


def without(*settings):
    """Register a check, with the pairs of a private name and a value that switch its rule off."""

    def register(check):
        RULES[check.__name__] = check, dict(zip(settings[::2], settings[1::2], strict=True))
        return check

    return register


def fit(formula, data, **keywords):
    return cdewlr.cde(formula, data, **keywords).fit(progress=False, n_jobs=1)


def line(seed, n, width=1, errors=NORMAL):
    """y = 2 x0 + error, beside idle covariates."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((n, width))).add_prefix("x")
    return data.assign(y=2 * data.x0 + errors.rvs(size=n, random_state=rng))


def regret(formula, n, width=1, errors=NORMAL, samples=6, **keywords):
    """The held-out loss above that of the true density."""
    test = line(99, 2000, width, errors)
    each = (line(seed, n, width, errors) for seed in range(samples))
    fits = (fit(formula, data, transform="identity", **keywords) for data in each)
    ours = np.mean([results.predict(test, "logpdf").mean() for results in fits])
    return errors.logpdf(test.y - 2 * test.x0).mean() - ours


def within_passes(most, *arguments, **keywords):
    """Whether a fit converges in so many passes over the rows, its pilots' included."""
    evaluate, passes = AdditiveLikelihood.evaluate, iter(range(most))

    def counted(likelihood, phi):
        next(passes)
        return evaluate(likelihood, phi)

    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(StopIteration):
        patch.setattr(AdditiveLikelihood, "evaluate", counted)
        return fit(*arguments, **keywords).converged
    return False


@without("_regression.smoothing._FEW_ROWS", 0)
def idle_curves_vanish_with_few_rows():
    return regret("y ~ s(x0) + s(x1) + s(x2) + s(x3)", 40, 4, scale="1") < 0.2


@without("_regression.smoothing._CROWDING", 0)
def an_automatic_scale_with_many_terms_does_not_overfit():
    return regret(SIX, 40, 6) < 0.185


@without("_regression.smoothing._UNASKED", SmoothingUncertainty())
def terms_that_nobody_asked_for_cost_little_precision():
    data = [line(seed, 25, 6) for seed in range(5)]
    ours = [fit(SIX, each, transform="identity", scale="1").bse.x0 for each in data]
    return np.mean(ours) < 1.5 * np.mean([smf.ols(SIX, each).fit().bse.x0 for each in data])


@without(SHAPE + "learned_shape._SKEW_SD_AT_30", 1.0)
def few_rows_get_little_skew():
    return regret("y ~ x0", 25, samples=12, scale="1") < 0.085


@without(SHAPE + "learned_shape._USUAL_DF", 100.0)
def few_rows_get_heavy_tails():
    return regret("y ~ x0", 30, errors=stats.t(3), scale="1") < 0.19


@without(SHAPE + "family.LocationScale._widened", lambda family, rows: rows.covariates)
def predictions_allow_for_the_locations_error():
    return regret(SIX, 25, 6, scale="1") < 0.21


@without(SHAPE + "member._USUAL_IMBALANCE", np.inf)
def the_level_is_honest_at_a_sharp_edge():
    each = (line(seed, 1000, errors=stats.expon()) for seed in range(10))
    fits = (fit("y ~ x0", data, transform="identity", scale="1") for data in each)
    z = [results.t_test(f"Intercept + 0.5 * x0 = {1 + np.log(2)}").tvalue for results in fits]
    return np.mean(np.square(z)) < 1.5**2


@without(SHAPE + "learned_shape._DF_RANGE", (1e-9, 200))
def a_spike_does_not_stall_the_fit():
    data = line(0, 200)
    data["y"] = np.where(data.index % 5 < 3, 2 * data.x0 + 1e-9 * data.y, data.y)
    return fit("y ~ x0", data, transform="identity").fit_history["iteration"] < 50


@without(SHAPE + "learned_shape._ROUGHEST", np.inf)
def a_spline_does_not_chase_a_spike():
    return a_spike_does_not_stall_the_fit()


def proportions(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=1200)
    mean = special.expit(1.2 * x)
    return pd.DataFrame({"x": x, "y": rng.beta(6 * mean, 6 * (1 - mean))})


@without(SHAPE + "learned_shape._DF_RANGE", (0.8, np.inf))
def a_bounded_support_gets_no_cliff():
    return within_passes(150, "y ~ x", proportions(0), support=(0, 1))


@without("_solvers.newton._Watch.misled", property(lambda _: False, lambda *_: None))
def a_futile_step_has_its_nodes_checked():
    return within_passes(110, "y ~ x", proportions(0), support=(0, 1))


@without("_solvers.newton._NEARLY", 0)
def reml_is_held_still_when_censoring_blocks_the_last_steps():
    data = line(9, 50, 2, stats.t(4)).eval("seen = y < 0.8")
    return fit("y ~ s(x0) + s(x1)", data.assign(y=data.y.clip(upper=0.8)), event="seen").converged


def nearly_exact(seed):
    data = line(seed, 30, 5)
    return data.assign(y=0.03 * (data.y - 2 * data.x0) + np.exp(2 * data.x0 * data.x1) + data.x2)


@without("_regression.reml._HIGH_LEVERAGE", np.inf)
def reml_converges_at_high_leverage():
    return within_passes(200, "y ~ .", nearly_exact(7))


@without("_solvers.smoothing.Smoothing._damp", lambda *_: None)
def smoothing_parameters_do_not_cycle():
    results = fit("y ~ .", nearly_exact(4))
    return results.converged and "did not settle" not in results.summary().as_text()


@without("_solvers.smoothing.Smoothing._on_a_flat_ridge", lambda _: False)
def a_search_ends_on_a_flat_ridge():
    data = line(2, 60, 3).eval("y = log(x0 + 0.05) + x1 * x2")
    return fit("y ~ s(x0) + s(x1) * s(x2)", data).converged


def small_transformation_is_steady():
    fits = (
        fit("y ~ x0 + x1 + x2", line(k, 20, 3), transform="spline", shape="normal")
        for k in range(4)
    )
    losses = [-results.predict(line(99, 500, 3), "logpdf").mean() for results in fits]
    return np.mean(losses) < NORMAL.entropy() + 0.6


@without("_regression.smoothing._ROWS_FOR_A_SCALE", 1e-3)
def a_learned_transforms_scale_is_steady_with_few_rows():
    return small_transformation_is_steady()


@without("_families.transformation.family._ROWS_FOR_A_STEP", 0)
def so_is_its_spline():
    return small_transformation_is_steady()


@without("_building.transformation._BEND", 0)
def a_chosen_logistic_tail_leaves_a_mean():
    data = line(0, 500, errors=stats.logistic(0, 1.5)).eval("y = exp(y)")
    return np.isfinite(fit("y ~ x0", data, transform="spline", scale="1").predict(data[:1])[0])


@without("_choosing.transform.MARGIN", 0)
def the_logarithm_does_not_win_by_luck():
    each = (line(seed, 60, errors=stats.norm(8, 0.7)) for seed in range(6))
    return all(fit("y ~ x0", data).support[0] < 0 for data in each)


@without("_choosing.transform._OTHER_NATS", 0, "_choosing.transform._OTHER_MARGIN", 0)
def skewed_errors_keep_readable_coefficients():
    each = (line(k, 100, errors=stats.lognorm(0.6, -2)).eval("y = y - 1.6 * x0") for k in range(8))
    return not any("asinh" in fit("y ~ x0", data).summary().as_text() for data in each)


@without("_choosing.transform._WILD", np.inf)
def a_wild_row_does_not_choose_the_transform():
    data = line(0, 300)
    data.loc[0, "y"] = -1e9
    return abs(fit("y ~ x0", data).params.x0 - 2) < 0.5


@without(
    "_choosing.learned_shape.weighted_quantiles",
    lambda values, weight, q: weighted_quantiles(values, weight, q) * (q != [0.97]),
)
def knots_are_wider_apart_than_rounded_values():
    data = pd.DataFrame({"y": np.random.default_rng(0).normal(size=20_000).round()})
    grid = np.linspace(-2, 2, 401)
    pdf = fit("y ~ 1", data, transform="identity").predict(data[:1], "pdf", y=grid).to_numpy()[0]
    return np.sum((pdf[1:-1] > pdf[2:]) & (pdf[1:-1] > pdf[:-2])) == 1


@without(SHAPE + "identifiability._TROUGH", np.inf)
def between_two_modes_the_location_is_the_mean():
    data = line(0, 400).eval("y = y + 6 * (index % 2)")
    return "location is the mean" in fit("y ~ x0", data, transform="identity").summary().as_text()


@without("_choosing.automatic._ALL_CURVES", 999)
def most_of_many_columns_get_only_lines():
    return regret("y ~ .", 100, 30, samples=2) < 0.23


@without("_building.groups.with_effects", lambda spec, sample: spec)
def many_levels_start_near_their_effects():
    data = line(0, 12_000).assign(g=np.arange(12_000) % 400)
    data["y"] += 2 * np.random.default_rng(1).normal(size=400)[data.g]
    return fit("y ~ .", data.astype({"g": "category"})).fit_history["iteration"] < 8


@without("_fitting.mixed.PILOT_GROUPS", np.inf)
def many_small_groups_put_no_ripples_in_the_shape():
    data = line(0, 12000).assign(g=np.arange(12000) % 6000)
    data["y"] += 1.5 * np.random.default_rng(1).normal(size=6000)[data.g]
    results, z = fit("y ~ x0 + (1 | g)", data, scale="1"), np.linspace(-1.5, 1.5, 31)
    return np.diff(results.predict({"x0": [0]}, "logpdf", y=z, groups="zero"), 2).std() < 0.005


def agrees_with_the_groups(data, errors):
    """Whether a kernel given as the shape has each group's mean, to so many standard errors."""
    results, groups = fit("y ~ g", data, shape="s(y) * g", scale="g"), data.groupby("g").y
    z = (results.predict({"g": [0, 1]}) - groups.mean()) / groups.sem()
    return results.converged and z.abs().max() < errors


@without(SHAPE + "identifiability.standardizing", lambda residuals, *_: (0.0, residuals.std()))
def a_kernel_shapes_knots_suit_its_constraints():
    rng = np.random.default_rng(0)
    g = rng.integers(2, size=600)
    return agrees_with_the_groups(pd.DataFrame({"g": g, "y": rng.lognormal(g, 1.7)}), 2)


@without(SHAPE + "identifiability.MEAN", -1, SHAPE + "identifiability.centre_for", lambda *_: 1)
def a_u_shaped_kernel_keeps_its_mean():
    rng = np.random.default_rng(2)
    values = rng.beta(0.3, 0.4, 80)
    data = pd.DataFrame({"g": rng.integers(2, size=1000), "y": rng.choice(values, 1000)})
    return agrees_with_the_groups(data, 2)


@without(SHAPE + "kernel_shape._LEAST_SMOOTHING", 0.0)
def a_kernel_shape_does_not_chase_heaps():
    rng = np.random.default_rng(0)
    g, heaps = rng.integers(2, size=800), [-1.5, -0.8, -0.3, 0, 0.4]
    y = np.where(rng.random(800) < 0.3 + 0.2 * g, 1.2, rng.choice(heaps, 800))
    data = pd.DataFrame({"g": g, "y": y + 0.03 * rng.normal(size=800)})
    return fit("y ~ g", data, shape="s(y) * g", scale="g").converged


@pytest.mark.parametrize("name", RULES)
def test_a_rule_is_needed(name, monkeypatch):
    check, settings = RULES[name]
    warnings.simplefilter("ignore")
    assert check()
    for target, value in settings.items():
        monkeypatch.setattr(f"cdewlr.{target}", value)
    with contextlib.suppress(CDEError):
        assert not check()


def test_a_joint_smooth_that_does_not_settle_is_dropped():
    results = fit("y ~ .", nearly_exact(0))
    assert results.converged and "the model is additive" in results.summary().as_text()


def test_a_learned_shape_has_the_degrees_of_freedom_of_a_fitted_variance():
    """With given smoothing parameters and a balanced median, n / (n - edf) is the one allowance."""
    model = cdewlr.cde(SIX, line(1, 40, 6), transform="identity", scale="1")
    results = model.fit(smoothing=1e3)
    plain = np.linalg.inv(results._fit.information + results._fit.ridge)
    plain = np.sqrt(np.diag(results._fit.jacobian @ plain @ results._fit.jacobian.T))
    assert results.bse.x0 / plain[1] == pytest.approx(np.sqrt(40 / (40 - results.df_model)))
