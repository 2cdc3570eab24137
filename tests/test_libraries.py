"""Differential tests: statsmodels, Patsy and SciPy run beside cdewlr on generated inputs."""

import datetime

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from helpers import LINE, NORMAL, POSITIVE, fit_normal, ols_distribution
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import cdewlr
from cdewlr.exceptions import CDEError, DataError, InferenceWarning, SizeError

POISSON = "k ~ k + x:k + z:k + offset(-gammaln(k + 1))"


def table(seed=0, n=120):
    rng = np.random.default_rng(seed)
    x, z, y = rng.normal(size=(3, n))
    columns = {
        "x": x,
        "z": z,
        "y": y,
        "w": rng.integers(1, 13, n),
        "k": rng.poisson(np.exp(0.5 + 0.3 * x)),
    }
    return pd.DataFrame(columns | {"firm": np.arange(n) % 9, "year": np.arange(n) // 10})


@given(
    seed=st.integers(0, 99),
    groups=st.sampled_from([None, "firm", ["firm", "year"]]),
    df_correction=st.sampled_from([None, True, False]),
    use_t=st.sampled_from([None, True, False]),
)
@pytest.mark.filterwarnings("ignore::cdewlr.exceptions.InferenceWarning")
def test_tests_have_statsmodels_degrees_of_freedom(seed, groups, df_correction, use_t):
    data = table(seed)

    def options():
        if groups is None:
            return {"disp": 0, "use_t": use_t, "cov_type": "HC0"}
        more = {"groups": data[groups].to_numpy(), "df_correction": df_correction}
        return {"disp": 0, "use_t": use_t, "cov_type": "cluster", "cov_kwds": more}

    ours = cdewlr.cde(POISSON, data, support="counts").fit("newton", **options())
    theirs = smf.poisson("k ~ x + z", data).fit(**options())
    assert ours.f_test("x:k = 0").df_denom == theirs.f_test("x = 0").df_denom
    if np.linalg.eigvalsh(theirs.cov_params())[0] < 0:  # two ways can make it indefinite
        return
    for ask in (
        lambda r: r.pvalues,
        lambda r: r.conf_int(0.1),
        lambda r: r.t_test(np.eye(3)).pvalue,
        lambda r: r.t_test(np.eye(3), use_t=True).conf_int(),
        lambda r: r.f_test(np.eye(3)[1:]).pvalue,
        lambda r: r.wald_test(np.eye(3)[1:], scalar=True).pvalue,
        lambda r: r.wald_test_terms(scalar=True).table.pvalue,
        lambda r: r.summary2().tables[1],
    ):
        assert_allclose(ask(ours), ask(theirs), rtol=1e-4, atol=1e-9)


def test_habits():
    data = table()
    ours, theirs = (
        cdewlr.cde(POISSON, data, support="counts").fit(),
        smf.poisson("k ~ x + z", data).fit(disp=0),
    )
    for name in ("resid", "llr", "llr_pvalue", "prsquared"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-5, err_msg=name)
    assert ours.mle_retvals["converged"] and np.isclose(
        ours.mle_retvals["fopt"], theirs.mle_retvals["fopt"]
    )
    assert list(ours.summary2().tables[1]) == list(theirs.summary2().tables[1])
    assert ours.summary2().as_html() == ours.summary().as_html()
    ours, theirs = ours.get_prediction(data), theirs.get_prediction(data)
    assert_allclose([ours.predicted_mean, ours.se_mean], [theirs.predicted, theirs.se], rtol=1e-5)


@pytest.mark.parametrize("formula", [NORMAL, "y ~ s(x)", "y ~ s(y) * x"])
def test_another_covariance_is_that_of_another_fit(formula):
    model = cdewlr.cde(formula, table(n=600))
    later = model.fit().get_robustcov_results("cluster", use_t=True, groups="year")
    direct = model.fit(cov_type="cluster", cov_kwds={"groups": "year"}, use_t=True)
    assert_allclose(later.conf_int(), direct.conf_int(), rtol=1e-3, atol=1e-6)


def same_columns(term, data, names=True):
    """Our columns are Patsy's, less any that are aliased; or both refuse."""
    environment = patsy.EvalEnvironment.capture(1)
    try:
        theirs = patsy.dmatrix(term, data, environment, "raise", "dataframe")
    except (patsy.PatsyError, TypeError, ValueError, RuntimeWarning):
        with pytest.raises(CDEError):
            cdewlr.cde(f"y ~ {term}", data, shape="normal", scale="1", eval_env=environment)
        return
    model = cdewlr.cde(f"y ~ {term}", data, shape="normal", scale="1", eval_env=environment)
    design = model._spec.design.predictors[0]
    ours = design.covariate_columns(model._rows().whole("").frame)[:-1].T
    assert ours.shape[1] == np.linalg.matrix_rank(theirs / (theirs.abs().max() + 1e-300), 1e-9)
    assert_allclose(ours, theirs[design.names] if names else theirs, rtol=1e-9, atol=1e-9)


@settings(max_examples=50)
@given(
    order=st.permutations("abcde"),
    used=st.sets(st.sampled_from("abcde"), min_size=2),
    contrast=st.sampled_from(
        [
            "Poly",
            "Sum",
            "Helmert",
            "Diff",
            "Treatment(3)",
            "Treatment(-1)",
            "Treatment(7)",
            "Treatment('c')",
            "Sum(1)",
            "Sum('b')",
            "Poly(scores=[1, 2, 4, 8, 9])",
            "np.arange(5.0)[:, None]",
            "np.eye(3)",
        ]
    ),
    declared=st.booleans(),
    rest=st.sampled_from(["", " * x", ":x"]),
)
def test_contrasts_over_unused_levels(order, used, contrast, declared, rest):
    g = np.resize(sorted(used), 120)
    data = table().assign(g=g if declared else pd.Categorical(g, order))
    same_columns(f"C(g, {contrast}{f', levels={order}' if declared else ''}){rest}", data)


@pytest.mark.parametrize(
    "levels",
    [
        [10, 9, -1, 100],
        [2.5, 10.0, -0.5],
        ["b", "B2", "a", "10"],
        [1, "a", 2.5],
        [(10, 1), (9, 2), (9, 10)],
        [b"b", b"a", b"c"],
        [2**60 + 1, 2**60, 5],
        list(pd.to_timedelta([10, 2, 100], unit="D")),
        list(pd.to_datetime(["2020-10-01", "2020-02-01", "1999-12-31"])),
        [datetime.date(2020, 10, 1), datetime.date(2020, 2, 1), datetime.date(1999, 1, 1)],
        list(pd.period_range("2020-09", periods=3, freq="M"))[::-1],
        [pd.Interval(10, 20), pd.Interval(2, 10), pd.Interval(-5, 2)],
    ],
    ids=lambda levels: repr(levels[0]),
)
@pytest.mark.parametrize("categorical", [False, True])
def test_levels_of_every_dtype_have_patsys_order(levels, categorical):
    g = pd.Series([levels[k % len(levels)] for k in range(120)], dtype=object)
    data = table().assign(
        g=pd.Categorical(g, pd.Index(levels, tupleize_cols=False)) if categorical else g
    )
    reference = levels[1]  # noqa: F841
    same_columns("C(g, Diff)", data, names=False)
    if not isinstance(levels[1], int):
        same_columns("C(g, Treatment(reference))", data, names=False)


@pytest.mark.parametrize(
    "term",
    [
        "w.astype(str).str.len()",
        "I(w & 1)",
        "I(w**2 ^ w)",
        "I(~w)",
        "np.gcd(w, 6)",
        "I(w // 5 % 2)",
        "w.map(hex)",
        "np.take(np.arange(13) ** 0.5, w)",
        "I(np.arange(13)[w] ** 2)",
        "np.char.mod('%d', w % 3)",
        "C(w // 4)",
        "I((w + 2**53) % 2)",
        "I(w / 2)",
        "I(w > 6)",
        "center(w)",
        "np.where(w > 6, w, 0)",
        "bs(x=x, df=4)",
        "C(data=firm)",
        "standardize(w, ddof=1, center=False)",
        "te(cr(x, df=3), cc(z, df=3), constraints='center')",
        "te(cr(x, df=3), constraints='centre')",
    ],
)
def test_expressions(term):
    same_columns(term, table())


def test_a_power_of_integers_does_not_overflow():
    model = cdewlr.cde("y ~ I((1000 * w)**6)", table(), shape="normal", scale="1")
    assert_allclose(model.fit().fittedvalues, smf.ols("y ~ I(w**6)", table()).fit().fittedvalues)


KNOTS = st.sampled_from([None, [], [0.0], [0.5, -0.5], [0.0, 0.0], [-1.0, 0.0, 1.0], [9.0]])


@settings(max_examples=120)
@given(
    function=st.sampled_from(["bs", "cr", "cc"]),
    shared=st.fixed_dictionaries(
        {},
        optional={
            "df": st.integers(0, 6),
            "knots": KNOTS,
            "lower_bound": st.sampled_from([-4, -1, 5]),
            "upper_bound": st.sampled_from([4, 1]),
        },
    ),
    degree=st.sampled_from([-1, 0, 1, 2.0, 2.5, 3]),
    flag=st.booleans(),
)
def test_every_argument_of_the_splines(function, shared, degree, flag):
    own = (
        {"degree": degree, "include_intercept": flag}
        if function == "bs"
        else {"constraints": "center" if flag else None}
    )
    arguments = ", ".join(f"{name}={value!r}" for name, value in (shared | own).items())
    same_columns(f"0 + z + {function}(x, {arguments})", table())


def test_a_name_with_a_dot_gets_the_hint():
    data = table().rename(columns={"x": "ph.ecog", "z": "w.loss"})
    for formula, name in (
        ("y ~ ph.ecog", "ph.ecog"),
        ("y ~ s(w.loss)", "w.loss"),
        ("ph.ecog ~ y", "ph.ecog"),
    ):
        with pytest.raises(DataError, match=rf'Q\("{name}"\)'):
            cdewlr.cde(formula, data)


def laws():
    data = table()
    yield fit_normal(data).get_distribution(data[:2]), ols_distribution(data, data[:2])
    counts = cdewlr.cde(POISSON, data, support="counts").fit("newton")
    yield counts.get_distribution(data[:2]), stats.poisson(counts.predict(data[:2]).to_numpy())
    waits = cdewlr.cde("y ~ y", {"y": data.y.abs()}, support=POSITIVE).fit("newton")
    yield waits.get_distribution(data[:2]), stats.expon(0, [data.y.abs().mean()] * 2)


@pytest.mark.parametrize("ours, theirs", list(laws()), ids=["normal", "poisson", "exponential"])
@pytest.mark.filterwarnings("ignore::cdewlr.exceptions.SupportWarning")
def test_a_distribution_answers_as_a_frozen_one(ours, theirs):
    y = np.array([-np.inf, -1, -1e-9, 0, 0.5, 1, 2 - 1e-9, 2, 7, np.inf, np.nan])[:, None]
    density = "pmf" if hasattr(theirs.dist, "pmf") else "pdf"
    for name in (density, f"log{density}", "cdf", "sf", "logcdf", "logsf"):
        with np.errstate(invalid="ignore"):
            expected = getattr(theirs, name)(y)
        if name.endswith("pmf"):
            expected[-2] = -np.inf if name.startswith("log") else 0  # SciPy's formula gives NaN
        assert_allclose(getattr(ours, name)(y), expected, rtol=2e-5, atol=1e-15, err_msg=name)
    q = np.array([0, 1e-9, 0.3, 1, np.nan])[:, None]
    assert_allclose([ours.ppf(q), ours.isf(q)], [theirs.ppf(q), theirs.isf(q)], rtol=1e-5)
    assert_allclose(ours.interval(1), theirs.interval(1))
    assert_allclose(ours.stats("mvsk"), theirs.stats("mvsk"), atol=1e-6)
    assert_allclose(
        [ours.moment(k) for k in range(5)],
        [np.ones(2), *map(theirs.moment, range(1, 5))],
        rtol=1e-5,
    )
    first = theirs.dist(*(np.ravel(value)[0] for value in theirs.args))
    for func in (
        None,
        np.cos,
        lambda y: np.abs(y - 1.3),
        lambda y: max(y, 1) if np.ndim(y) == 0 or len(y) == 1 else np.maximum(y, 1),
    ):
        for window in ({}, {"lb": 1}, {"lb": 1, "ub": 3, "conditional": True}):
            assert_allclose(ours.expect(func, **window)[0], first.expect(func, **window), atol=1e-6)


@given(mean=st.floats(0.05, 400))
def test_quantiles_undo_a_discrete_cdf(mean):
    data = {"y": np.append(np.random.default_rng(0).poisson(mean, 50), 1)}
    model = cdewlr.cde("y ~ y + offset(-gammaln(y + 1))", data, support="counts")
    law = model.fit("newton").get_distribution({})
    k = np.arange(law.ppf(1e-12).item(), law.isf(1e-12).item())
    assert_array_equal([law.ppf(law.cdf(k)), law.isf(law.sf(k))], [k, k])


@pytest.mark.parametrize("term", ["g", "standardize(flag)", "s(flag)"])
def test_cross_validation_scores_the_rows_that_it_can(term):
    data = table().assign(g=["rare", "rare"] + ["a", "b"] * 59, flag=[1.0, 2.0] + [0.0] * 118)
    folds, formulas = np.arange(120) // 40, [NORMAL, f"{NORMAL} + {term}:y"]
    with pytest.warns(InferenceWarning, match="2 row.*index 0, 1.*fold"):
        scores = cdewlr.cross_validate(formulas, data, folds, support=LINE)
    losses = [
        -ols_distribution(data[folds != k], data[folds == k]).logpdf(data.y[folds == k])
        for k in range(3)
    ]
    assert_allclose(scores.log_score.iloc[0], np.concatenate(losses)[2:].mean())
    assert np.isfinite(scores).all(axis=None)


def test_huge_formulas_and_grids_are_refused_at_once():
    data = table().assign(**{f"v{k}": np.arange(120) % (k + 2) > 0 for k in range(40)})
    names = [f"v{k}" for k in range(40)]
    for right in (f"y:({' + '.join(names)})**12", " * ".join(names), ":".join(names)):
        with pytest.raises(SizeError):
            cdewlr.cde(f"y ~ {right}", data)
    results, many = fit_normal(data), {"x": np.zeros(10**5)}
    for call in (results.predict, results.get_prediction):
        with pytest.raises(SizeError):
            call(many, "pdf", y=np.zeros(10**6))
    with pytest.raises(SizeError):
        results.get_distribution(many).rvs((10**6, 10**5))
