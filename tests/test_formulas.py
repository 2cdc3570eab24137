"""The formula rules, against Patsy and OLS."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from helpers import LINE, NORMAL, fit_normal
from numpy.testing import assert_allclose

import cdewlr


@pytest.mark.parametrize(
    "terms",
    [
        "x + g",
        "x * g",
        "C(g, Sum)",
        "C(g, Treatment('b')):x",
        "C(g, levels=['c', 'a', 'b'])",
        "C(g, Poly) + center(x)",
        "standardize(x, ddof=1) + I(center(x)**2)",
        "bs(x, df=5)",
        "bs(x, knots=[0], degree=2)",
        "bs(x, df=3, degree=1, lower_bound=x.min() - 1)",
        "cr(x, df=4, constraints='center')",
        "cc(x, df=3, constraints='center')",
        "te(cr(x, df=3), cr(np.cos(9 * x), df=3), constraints='center')",
        "I(x > 0) + np.where(g == 'a', x, 0)",
    ],
)
def test_coding_is_patsys(normal, terms):
    results = fit_normal(normal, f"y ~ I(y**2) + ({terms}) * y")
    ols = smf.ols(f"y ~ {terms}", normal).fit()
    names = ["y" if name == "Intercept" else f"{name}:y" for name in ols.params.index]
    slopes = results.params[names] / (-2 * results.params["I(y ** 2)"])
    assert len(results.params) == len(names) + 1
    assert_allclose(slopes, ols.params, rtol=1e-6, atol=1e-8)
    assert_allclose(results.predict(normal.iloc[:3]), ols.fittedvalues[:3], atol=1e-7)


def test_columns_are_patsys(normal):
    formula = "y + g:bs(y, df=3):x + I(y > 0):g"
    table = cdewlr.cde(f"y ~ {formula}", normal).stacked(variant="published")
    expected = patsy.dmatrix(formula, normal, return_type="dataframe")[table.design.columns]
    assert_allclose(table.design[table.z == 1], expected, atol=1e-12)


def test_aliased_columns_are_named(normal):
    results = cdewlr.cde("y ~ cr(y, df=4) + x:y + I(2 * x):y", normal).fit("newton")
    assert results.aliased == ["cr(y, df=4)[3]", "I(2 * x):y"]
    assert "cr(y, df=4)[3]" in results.summary().as_text()
    assert cdewlr.cde("y ~ y + I(y - x) + I(y**2)", normal).fit().aliased == ["I(y - x)"]


def test_bs_continues_linearly(normal):
    results = fit_normal(normal, "y ~ I(y**2) + bs(x, df=4) * y")
    end = normal.x.max()
    inside, at, near, far = results.predict({"x": end + np.array([-1e-4, 0, 1, 2])})
    assert_allclose([near - at, far - near], (at - inside) / 1e-4, rtol=1e-3)


def test_expression_on_the_left(normal):
    data = normal.assign(w=np.exp(normal.y))
    results = fit_normal(data, "np.log(w) ~ np.log(w) + I(np.log(w)**2) + x:np.log(w)")
    plain = fit_normal(normal)
    assert_allclose(results.params, plain.params, rtol=1e-7)
    new = data[["x", "w"]]
    assert_allclose(results.predict(new, "pdf"), plain.predict(which="pdf"), rtol=1e-6)


@pytest.mark.parametrize(
    "response, covariate",
    [("my y", "x.1"), ("größe", "µ"), ("y", "yy"), ("I", "C"), ("s", "np"), ("class", "Q")],
)
def test_odd_names(normal, response, covariate):
    y, x = (n if n.isidentifier() and n != "class" else f"Q({n!r})" for n in (response, covariate))
    data = normal.rename(columns={"y": response, "x": covariate})
    results = fit_normal(data, f"{y} ~ {y} + I({y}**2) + ({x} + C(g)):{y}")
    plain = fit_normal(normal, NORMAL + " + g:y")
    assert_allclose(results.predict(data, "logpdf"), plain.predict(which="logpdf"), atol=1e-8)


def test_the_callers_variables_and_functions(normal):
    C, I, s = 1.0, np.eye(3), "text"  # noqa: E741, F841
    power, z = [2], normal.x.to_numpy()  # noqa: F841

    def square(v):
        v **= power[0]
        return v

    before = normal.copy()
    results = cdewlr.cde("y ~ y + I(square(y)) + (z + C(g)):y", normal, support=LINE).fit()
    assert_allclose(results.llf, fit_normal(normal, NORMAL + " + g:y").llf)
    assert results.predict({"z": 1, "g": "a"}).notna().all()
    pd.testing.assert_frame_equal(normal, before)


def test_a_later_change_to_a_variable_changes_nothing(normal):
    shift = np.array([1.0])
    results = cdewlr.cde("y ~ y + I(y**2) + I(x + shift[0]):y", normal).fit("newton")
    before = results.fittedvalues
    shift[0] = 50
    assert results.fittedvalues.equals(before)


def test_a_stateful_transform_of_the_users(normal):
    scope = {"mine": patsy.stateful_transform(patsy.state.Standardize)}
    results = fit_normal(normal, "y ~ y + I(y**2) + mine(x):y", eval_env=scope)
    assert_allclose(results.predict({"x": 1.0}), fit_normal(normal).predict({"x": 1.0}))


def test_subset(normal):
    chosen = normal.g != "a"
    expected = fit_normal(normal[chosen]).params
    assert_allclose(fit_normal(normal, subset=chosen).params, expected)
    assert_allclose(fit_normal(normal, subset=normal.index[chosen]).params, expected)


@pytest.mark.parametrize(
    "formula, keywords, method",
    [
        (NORMAL, {}, "wlr"),
        (NORMAL, {"n_points": 2000}, "newton"),
        (NORMAL, {"truncated": (-50, 50)}, "newton"),
        ("y ~ s(y)", {}, "newton"),
    ],
)
def test_auto(normal, formula, keywords, method):
    results = cdewlr.cde(formula, normal, **keywords).fit()
    assert results.method == method and method in results.summary().as_text()
