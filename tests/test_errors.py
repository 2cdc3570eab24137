"""Bad input gets an error or a warning that gives the cause and the cure."""

import numpy as np
import pandas as pd
import pytest
from helpers import LINE, NORMAL, POSITIVE

import cdewlr
from cdewlr import exceptions as e


@pytest.mark.parametrize(
    "formula, keywords, error, message",
    [
        ("y ~ x + offset(-y)", {}, e.FormulaError, r"y ~ y \+ I\(y\*\*2\) \+ \(x\):y"),
        ("~ x", {}, e.FormulaError, "needs a response"),
        ("y + x ~ y", {}, e.FormulaError, "one response"),
        ("y ~ y + (", {}, e.FormulaError, "Cannot read"),
        ("y ~ y + y^2", {}, e.FormulaError, r"I\(y\*\*2\)"),
        ("y ~ y + log(y)", {}, e.FormulaError, "np.log"),
        ("y ~ y + I(y - y.mean()):x", {}, e.FormulaError, "center"),
        ("y ~ y + I(x / x.max()):y", {}, e.FormulaError, "row by row"),
        ("y ~ y + np.cumsum(x):y", {}, e.FormulaError, "row by row"),
        ("y ~ y + x:offset(y)", {}, e.FormulaError, "inside offset"),
        ("np.exp(y) ~ y + I(y**2)", {}, e.FormulaError, "outside that expression|No term"),
        ("y ~ y + bs(x):y", {}, e.FormulaError, "df"),
        ("y ~ s(y, k=2)", {}, e.FormulaError, "k must"),
        ("y ~ s(y) * s(g, k=5)", {}, e.FormulaError, "one column a level"),
        ("y ~ s(y - x)", {}, e.FormulaError, "mixes"),
        ("y ~ y + xx:y", {}, e.DataError, "Did you mean 'x'"),
        ("g ~ g + x:g", {}, e.DataError, "'g' holds text"),
        ("y ~ y + np.log(y)", {}, e.DataError, r"np.log\(y\) is not finite"),
        ("y ~ y + np.log(x):y", {}, e.DataError, r"np.log\(x\) is not finite"),
        ("y ~ y + np.log(y + 50)", {"support": LINE}, e.SupportError, r"np.log\(y \+ 50\).*supp"),
        ("y ~ y + x:y", {"support": LINE}, e.NormalizationError, "support="),
        ("y ~ y + I(y**2) + I(y**3)", {"support": LINE}, e.NormalizationError, "support="),
        (NORMAL, {"support": POSITIVE}, e.SupportError, "outside the support"),
        (NORMAL, {"support": (3, 1)}, e.SupportError, "lower < upper"),
        (NORMAL, {"support": "counts"}, e.SupportError, "outside the support counts"),
        (NORMAL, {"support": LINE, "quadrature": "grid"}, e.SupportError, "bounded"),
        (NORMAL, {"n_points": 10**6}, e.SizeError, "limited"),
        (NORMAL, {"transform": "log"}, e.SupportError, "not positive"),
        (NORMAL, {"transform": "sqrt"}, e.CDEError, "transform must"),
        (NORMAL, {"freq_weights": "x"}, e.DataError, "negative"),
        (NORMAL, {"freq_weights": np.full(300, 0.5)}, e.DataError, "sampling_weights"),
        (NORMAL, {"sampling_weights": [1, 2]}, e.DataError, "300 rows"),
    ],
)
def test_refused(normal, formula, keywords, error, message):
    with pytest.raises(error, match=message):
        cdewlr.cde(formula, normal, **keywords).fit()


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"method": "bfgs"}, "method must"),
        ({"method": "newton", "variant": "published"}, "applies to"),
        ({"start_params": [1.0]}, "start_params needs"),
        ({"maxiter": 0}, "maxiter"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"cov_type": "HC7"}, "cov_type must"),
        ({"cov_type": "cluster"}, "groups"),
        ({"cov_type": "HAC"}, "maxlags"),
        ({"cov_type": "HC0", "cov_kwds": {"groups": "g"}}, "takes cov_kwds"),
        ({"smoothing": 1.0}, r"s\(\)"),
    ],
)
def test_bad_fit_keywords(normal, keywords, message):
    with pytest.raises(e.CDEError, match=message):
        cdewlr.cde(NORMAL, normal).fit(**keywords)


@pytest.mark.parametrize(
    "formula, message",
    [
        ("y ~ y + y**2", r"I\(y\*\*2\)"),
        ("y ~ y + I(y**2) + x", "'x' has no effect"),
        ("y ~ y + offset(x)", "cancels"),
    ],
)
def test_suspicious_formula(normal, formula, message):
    with pytest.warns(e.FormulaWarning, match=message):
        cdewlr.cde(formula, normal)


@pytest.mark.parametrize("method", ["auto", "newton", "wlr"])
@pytest.mark.parametrize("support", ["range", LINE])
def test_exact_fit_has_no_maximum(normal, method, support):
    data = normal.assign(y=1 + 2 * normal.x).iloc[:60]
    with pytest.raises(e.NoMaximumError, match="no finite maximum"):
        cdewlr.cde(NORMAL, data, support=support).fit(method)


def test_group_at_the_boundary_has_no_maximum(exponential):
    data = exponential.assign(g=np.arange(500) < 5)
    data.loc[data.g, "y"] = 0.0
    with pytest.raises(e.NoMaximumError, match=r"g\[T.True\]"):
        cdewlr.cde("y ~ y + g:y", data, support=POSITIVE).fit()


def test_separation_has_no_maximum(normal):
    data = normal.assign(y=(normal.x > 0) * 1)
    with pytest.raises(e.NoMaximumError, match="x:y"):
        cdewlr.cde("y ~ y + x:y", data, support=cdewlr.Discrete([0, 1])).fit()
    data = normal.assign(y=np.where(normal.g == "c", 0, np.arange(300) % 4))
    with pytest.raises(e.NoMaximumError, match=r"g\[T.c\]"):
        cdewlr.cde("y ~ y + g:y + offset(-gammaln(y + 1))", data, support="counts").fit()


def test_constant_response_and_too_few_rows(normal):
    with pytest.raises(e.DataError, match="constant"):
        cdewlr.cde(NORMAL, normal.assign(y=2.0))
    for rows in (0, 1, 3):
        with pytest.raises(e.DataError, match="too few rows"):
            cdewlr.cde(NORMAL, normal.iloc[:rows])


def test_sizes_are_refused_before_allocating():
    data = cdewlr.datasets.simulate_model_i(20_000, rng=0).assign(id=np.arange(20_000))
    model = cdewlr.cde("y ~ y + x:y", data, quadrature="grid", n_points=20_000)
    for call in (model.stacked, lambda: model.fit("wlr"), lambda: model.fit("joint")):
        with pytest.raises(e.SizeError, match="newton"):
            call()
    with pytest.raises(e.SizeError, match=r"C\(id\) has more than"):
        cdewlr.cde("y ~ y + C(id):y", data)
    with pytest.raises(e.SizeError, match="columns"):
        cdewlr.cde("y ~ s(y) * C(id % 500)", data)


@pytest.mark.parametrize("method", ["newton", "wlr", "lcc"])
def test_stopping_early_says_so(normal, method):
    with pytest.warns(e.ConvergenceWarning, match="maxiter"):
        results = cdewlr.cde(NORMAL, normal).fit(method, maxiter=1, rng=0)
    assert not results.converged and np.isfinite(results.bse).all()
    assert "has not converged" in results.summary().as_text()


def test_inaccurate_integral_says_so():
    y = np.random.default_rng(0).beta(2, 0.2, 60)
    y = y[y < 1]
    with pytest.warns(e.IntegrationWarning, match="relative error"):
        cdewlr.cde("y ~ np.log(y) + np.log(1 - y)", {"y": y}, support=(0, 1)).fit("newton")


def test_digits_lost_far_from_zero_says_so(normal):
    data = normal.assign(y=normal.y + 1e9)
    with pytest.warns(e.FormulaWarning, match="center"):
        cdewlr.cde(NORMAL, data)
    centred = cdewlr.cde("y ~ center(y) + I(center(y)**2) + x:center(y)", data, support=LINE)
    plain = cdewlr.cde(NORMAL, normal, support=LINE)
    assert centred.fit("newton").llf == pytest.approx(plain.fit("newton").llf, abs=1e-4)


def test_loglike_of_an_improper_density(normal):
    assert cdewlr.cde(NORMAL, normal, support=LINE).loglike([0, 0.1, 0]) == -np.inf


def test_not_a_table():
    with pytest.raises(e.DataError, match="named columns"):
        cdewlr.cde(NORMAL, np.zeros((5, 2)))
    with pytest.raises(e.DataError, match="separator"):
        cdewlr.cde(NORMAL, pd.DataFrame({"first;second": ["1;2"]}))
