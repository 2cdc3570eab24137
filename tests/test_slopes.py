"""Marginal effects through terms that jump, bend or are infinitely steep."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import cdewlr
from cdewlr.exceptions import InferenceWarning

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"k": RNG.integers(0, 60, 400), "x": RNG.normal(size=400)})
DATA = DATA.assign(z=RNG.normal(size=400), spent=DATA.x.clip(lower=0), t=1.7e9 + 1e4 * DATA.x)
DATA = DATA.assign(wide=np.exp(6 * DATA.x), y=0.1 * DATA.k + DATA.x + RNG.normal(size=400))


def fit(term, scale="1"):
    return cdewlr.cde(f"y ~ z + {term}", DATA, shape="normal", scale=scale).fit()


@pytest.mark.parametrize(
    "term",
    [
        "np.floor(k / 10)",
        "np.digitize(k, [30, 50])",
        "I(k % 7)",
        "I(k // 10)",
        "np.round(x)",
        "np.sign(x)",
        "I(1 * (k == 20))",
        "np.where(x > 1, x - 0.1, x)",
        "s(np.round(k, -1), k=4)",
        "np.sqrt(k)",
        "np.sqrt(spent)",
        "np.cbrt(k - 30)",
        "I(k ** 0.8)",
    ],
)
def test_a_step_or_an_infinite_slope_has_no_effect(term):
    with pytest.warns(InferenceWarning, match="No effect is given for '(k|x|spent)'"):
        assert list(fit(term).get_margeff().margeff.index) == ["z"]


def test_steps_are_found_in_a_scale_and_in_a_kernel():
    kernel = cdewlr.cde("y ~ y + I(y**2) + z:y + I(np.floor(k / 10) * y)", DATA).fit()
    for results in (fit("k", "np.floor(k / 10)"), kernel):
        with pytest.warns(InferenceWarning, match="No effect is given for 'k'"):
            results.get_margeff("std", at={"k": 30})


@pytest.mark.parametrize(
    "term, name, at, slope",
    [
        ("np.sqrt(k)", "k", {"k": 4}, 0.25),
        ("np.sqrt(k + 1)", "k", "overall", np.mean(0.5 / np.sqrt(DATA.k + 1))),
        ("np.log(wide)", "wide", "overall", np.mean(1 / DATA.wide)),
        ("np.abs(x)", "x", "overall", np.sign(DATA.x).mean()),
        ("np.maximum(k, 40)", "k", "overall", np.heaviside(DATA.k - 40, 0.5).mean()),
        ("I(spent ** 2)", "spent", {"spent": 1}, 2),
        ("I((k - 30) ** 2)", "k", {"k": 30}, 0),
        ("I((k - 30) ** 3)", "k", {"k": 30}, 0),
        ("np.cos(k % 24 * np.pi / 12)", "k", {"k": 24}, 0),
        ("I(t / 7 - 2.4e8)", "t", "overall", 1 / 7),
    ],
)
def test_a_slope_that_exists_is_given_without_a_warning(term, name, at, slope):
    coefficient = smf.ols(f"y ~ z + {term}", DATA).fit().params.iloc[-1]
    found = fit(term).get_margeff(at=at).margeff[name]
    assert_allclose(found, coefficient * slope, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("term, at", [("np.abs(x)", {"x": 0}), ("np.maximum(k, 40)", {"k": 40})])
def test_a_kink_at_many_rows_is_named(term, at):
    with pytest.warns(InferenceWarning, match="kink at 100% of the rows"):
        fit(term).get_margeff(at=at)
