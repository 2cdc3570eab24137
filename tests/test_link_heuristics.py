"""Each tuned rule of a link's learned family, with a case that passes with it and fails without."""

import contextlib
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special

import cdewlr
from cdewlr.exceptions import CDEError, NoMaximumError

FAMILY = "_families.tilted.family."


def fit(formula, data, **keywords):
    return cdewlr.cde(formula, data, **{"link": "log"} | keywords).fit(progress=False, n_jobs=1)


def drawn(draw, n, seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2, 2, n)
    return pd.DataFrame({"x": x, "y": draw(rng, x)})


def gain_over_the_negative_binomial(draw, n, samples):
    test, gains = drawn(draw, 600, 99), []
    for data in (drawn(draw, n, seed) for seed in range(samples)):
        both = (
            fit("y ~ x", data, support="counts", shape=s) for s in ("auto", "negative_binomial")
        )
        gains.append(np.subtract(*(each.predict(test, "logpmf").mean() for each in both)))
    return np.mean(gains)


def means_far_beyond_the_responses_keep_the_named_family():
    """The counts level off along a skewed covariate, and the formula's mean does not."""
    rng = np.random.default_rng(1)
    effect = np.minimum(x := rng.exponential(size=2000) ** 2, 3)
    y = rng.binomial(8, 0.6 * rng.beta(0.3 + effect, 4)) * (rng.random(2000) < 0.2 + effect / 4)
    return fit("y ~ x", pd.DataFrame({"x": x, "y": y})).converged


def a_spline_does_not_undo_the_dispersion():
    def draw(rng, x):
        return (rng.random(len(x)) < special.expit(2 * x - 2)) * rng.binomial(8, 0.5, len(x))

    return fit("y ~ x", drawn(draw, 1000, 0)).params["shape[log(alpha)]"] < 3


def little_noise_keeps_the_closed_form():
    data = drawn(lambda rng, x: np.exp(x + 1e-3 * rng.normal(size=len(x))), 200, 0)
    return fit("y ~ x", data).params["x"] == pytest.approx(1, abs=3e-4)


def faint_overdispersion_is_believed():
    def draw(rng, x):
        return rng.poisson(rng.gamma(20, 10 / 20, len(x)))

    return gain_over_the_negative_binomial(draw, 30, 8) > -0.005


def few_rows_keep_the_named_family():
    def draw(rng, x):
        return rng.poisson(np.exp(2 + 0.3 * x))

    return gain_over_the_negative_binomial(draw, 12, 6) > -0.05


def a_faint_departure_is_followed():
    def draw(rng, x):
        return rng.poisson(rng.lognormal(1 + 0.3 * x, 1))

    edf = [fit("y ~ x", drawn(draw, 200, seed)).edf["shape[s(y)]"] for seed in range(3)]
    return min(edf) > 0.2 and gain_over_the_negative_binomial(draw, 200, 6) > 0.003


def a_level_with_one_row_has_an_error():
    data = drawn(lambda rng, x: rng.poisson(20, len(x)), 200, 0).assign(alone=np.arange(200) == 0)
    error = fit("y ~ alone", data, support="counts").bse["alone[T.True]"]
    return 1 < error * np.sqrt(data.y[0]) < 1.5


RULES = {
    means_far_beyond_the_responses_keep_the_named_family: {
        "_choosing.mean_family._OVERSHOOT": np.inf
    },
    a_spline_does_not_undo_the_dispersion: {f"{FAMILY}_ANCHOR_SD": 1e9},
    little_noise_keeps_the_closed_form: {"_choosing.mean_family._MOST_PANELS": np.inf},
    faint_overdispersion_is_believed: {"_choosing.mean_family._FREE_DISPERSION": 0},
    few_rows_keep_the_named_family: {f"{FAMILY}_MULTIPLIER": 1, f"{FAMILY}_FEW_ROWS": 0},
    a_faint_departure_is_followed: {f"{FAMILY}_SMOOTHEST": 1e-6},
    a_level_with_one_row_has_an_error: {"_covariance.few_rows.allowance": lambda *_: 0},
}


@pytest.mark.filterwarnings("ignore::cdewlr.exceptions.MisfitWarning")
@pytest.mark.parametrize("check", RULES)
def test_a_rule_is_needed(check, monkeypatch):
    assert check()
    warnings.simplefilter("ignore")
    for target, value in RULES[check].items():
        monkeypatch.setattr(f"cdewlr.{target}", value)
    with contextlib.suppress(CDEError):
        assert not check()


def test_too_little_noise_for_a_table_is_refused():
    data = drawn(lambda rng, x: special.expit(x / 4 + 1e-3 * rng.normal(size=len(x))), 300, 0)
    with pytest.raises(NoMaximumError, match="so nearly"):
        fit("y ~ x", data, link="logit")
