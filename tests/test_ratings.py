"""Ordered responses: numeric labels are the scale of every answer, and text labels are scored."""

import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

import cdewlr
from cdewlr.exceptions import DataError, ExtrapolationWarning, FormulaError

NEW = pd.DataFrame({"x": [-1.0, 1.5]})
SCALES = [[1, 2, 3, 4], [1, 2, 5, 10], [9, 5, 2, 1], [-0.5, 0.25, 1.0, 4.0]]


def rated(labels, n=400, used=(0, 1, 2, 3)):
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    code = np.take(used, np.digitize(x + rng.logistic(size=n), [-1.5, 0, 1.5]))
    y = pd.Categorical.from_codes(code, labels, ordered=True)
    return pd.DataFrame({"x": x, "y": y, "code": code})


def plain(data, labels, **keywords):
    """The same model for a column of plain numbers, with its scores written out."""
    order = np.argsort(labels)
    return cdewlr.cde(
        "y ~ C(y) + x:score(y)",
        data.astype({"y": float}),
        support=cdewlr.Discrete(labels),
        eval_env={"score": lambda y: np.interp(y, np.take(labels, order), order)},
        **keywords,
    ).fit()


@pytest.mark.parametrize("labels", SCALES, ids=str)
def test_every_answer_is_that_for_the_plain_numbers(labels):
    data = rated(labels)
    ours, theirs = cdewlr.cde("y ~ x", data).fit(), plain(data, labels)
    low, high = sorted(labels)[1:3]
    assert_allclose(ours.predict(marginal=True), data.y.astype(float).mean(), rtol=1e-6)
    questions = [
        {"which": "std"},
        {"which": "cdf", "y": [low, low + 0.1]},
        {"which": "quantile", "q": [0.2, 0.9]},
        {"clip": (low, high - 0.1)},
        {"which": "quantile", "q": [0.2, 0.9], "clip": (low, high - 0.1)},
        {"which": "var", "given": (low, None), "marginal": True},
    ]
    for question in questions:
        a, b = (each.get_prediction(NEW, **question) for each in (ours, theirs))
        assert_allclose(a.summary_frame(), b.summary_frame(), atol=1e-5)
        assert str(a).split("\n")[0].strip() == str(b).split("\n")[
            0
        ].strip() and "scores" not in str(a)
        assert_allclose(
            ours.predict(NEW, **question).astype(float), theirs.predict(NEW, **question), 1e-5
        )
    answers = [
        lambda r: r.get_margeff().summary_frame()[["effect", "se"]],
        lambda r: r.resid,
        lambda r: r.get_residuals(data[:50]),
        lambda r: r.resid_pit,
        lambda r: [r.evaluate(), r.evaluate(data[:50], 0.5)],
        lambda r: r.predict(which="pmf"),
        lambda r: r.get_distribution(NEW).stats("mvsk"),
        lambda r: r.get_distribution(NEW).support(),
        lambda r: r.get_distribution(NEW).expect(np.exp, lb=low),
        lambda r: r.get_distribution(NEW).rvs((20, 2), 0),
        lambda r: r.plot_quantiles().axes[0].collections[-1].get_offsets(),
        lambda r: r.plot_density(NEW).axes[0].lines[0].get_xydata(),
        lambda r: r.plot_terms().axes[0].lines[0].get_ydata(),
    ]
    for answer in answers:
        assert_allclose(answer(ours), answer(theirs), rtol=1e-4, atol=1e-5)
    assert ours.predict(NEW, "median").dtype == data.y.dtype
    assert ours.support == cdewlr.Discrete(labels)


@pytest.mark.parametrize("labels", SCALES[1:3], ids=str)
def test_the_coefficients_stay_on_the_scores(labels):
    data = rated(labels)
    ours = cdewlr.cde("y ~ x", data).fit()
    scored = cdewlr.cde("code ~ x", data, support=cdewlr.Discrete(range(4))).fit()
    assert_allclose(ours.params, scored.params)
    assert list(ours.params.index) == [*(f"C(y)[T.{label}]" for label in labels[1:]), "x:y"]
    file = io.BytesIO()
    ours.save(file)
    lazy = cdewlr.cde("y ~ x", dd.from_pandas(data, 2)).fit()
    for twin in (cdewlr.load(io.BytesIO(file.getvalue())), lazy):
        assert_allclose(twin.evaluate(), ours.evaluate(), rtol=1e-5)
    assert_allclose(lazy.predict().compute(), ours.predict(), rtol=1e-5)
    scores = cdewlr.cross_validate("y ~ x", data, 2, rng=0, progress=False)
    assert_allclose(scores.log_score, -ours.llf / 400, rtol=0.05)


@pytest.mark.parametrize("labels", SCALES[1:3], ids=str)
@pytest.mark.parametrize("role", ["event", "censored", "truncated"])
def test_bounds_are_in_the_labels(labels, role):
    data = rated(labels)
    y, vague = data.y.astype(float), np.arange(400) % 3 == 0
    data = data.assign(e=~(vague & (y < 5)), lo=y - 1.5 * vague, hi=np.where(vague, np.inf, y))
    data["top"] = np.where(vague, y + 3, np.inf)
    keywords = {role: {"event": "e", "censored": ("lo", "hi"), "truncated": (0.5, "top")}[role]}
    ours, theirs = (
        cdewlr.cde("y ~ C(y) + x:y", data, **keywords).fit(),
        plain(data, labels, **keywords),
    )
    for answer in (lambda r: r.llf, lambda r: r.evaluate(data), lambda r: r.resid_pit):
        assert_allclose(answer(ours), answer(theirs), rtol=1e-4, atol=1e-6)


def test_bounds_may_be_columns_of_labels_and_must_include_one():
    for labels in (SCALES[1], list("abcd")):
        data = rated(labels)
        bounded = cdewlr.cde(
            "y ~ C(y) + x:y", data.assign(lo=data.y, hi=data.y), censored=("lo", "hi")
        )
        assert_allclose(bounded.fit().llf, cdewlr.cde("y ~ x", data).fit().llf)
    with pytest.raises(DataError, match="none of the response's levels"):
        cdewlr.cde("y ~ x", rated(SCALES[1]).assign(lo=3, hi=4), censored=("lo", "hi"))


@pytest.mark.parametrize("labels", [[1, 2, 3, 4, 5], [5, 4, 3, 2, 1]], ids=str)
def test_a_rating_that_truncation_hides_is_extrapolated(labels):
    data = rated(labels, used=[k for k in range(5) if labels[k] != 5])
    results = cdewlr.cde("y ~ x", data, truncated=(None, 4)).fit()
    with pytest.warns(ExtrapolationWarning, match=r"given=\(.*4\)"):
        results.predict(NEW)
    mean = results.predict(given=(None, 4)).mean()
    assert_allclose(mean, data.y.astype(float).mean(), rtol=0.01)


@pytest.mark.parametrize("labels", [list("abcd"), [3, 1, 2, 0]], ids=str)
def test_tables_say_when_they_are_on_the_scores(labels):
    data = rated(labels)
    results = cdewlr.cde("y ~ x", data).fit()
    assert_allclose(results.predict(marginal=True), data.code.mean(), rtol=1e-6)
    mean, effect = results.get_prediction(NEW), results.get_margeff()
    for table in (mean, mean - mean, effect, cdewlr.side_by_side([effect])):
        assert f"{labels[0]} = 0, {labels[1]} = 1" in " ".join(str(table).split())
    chance = results.get_prediction(NEW, "cdf", y=labels[2], given=(labels[1], None))
    assert f"given [{labels[1]}, inf] is at most {labels[2]}" in " ".join(str(chance).split())
    assert "scores" not in str(chance)


def test_the_estimator_predicts_in_the_labels():
    data = rated(SCALES[1])
    estimator = cdewlr.CDERegressor("y ~ x").fit(data[["x"]], data.y)
    assert_allclose(estimator.predict(data[["x"]]).mean(), data.y.astype(float).mean(), rtol=1e-6)
    assert_array_equal(estimator.predict_quantiles(NEW, [1e-9, 1]), [[1, 10], [1, 10]])
    assert_allclose(400 * estimator.score(data[["x"]], data.y), estimator.results_.llf)


@pytest.mark.parametrize("used", [(0, 1, 3, 4), (1, 2, 3, 4), (0, 2, 4, 6), (0, 1, 2, 3)], ids=str)
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ s(x)"])
def test_a_rating_that_nobody_chose_is_all_but_impossible(used, formula):
    labels = list(range(1, max(*used, 4) + 2))
    data = rated(labels, 600, used)
    shares = cdewlr.cde(formula, data).fit().predict(which="pmf", y=labels).mean()
    assert_allclose(shares, np.bincount(data.code, minlength=len(labels)) / 600, atol=0.02)
    assert np.delete(shares, used).min() > 0 and np.delete(shares, used).max() < 1 / 600


def test_values_that_a_kernel_rules_out_are_the_right_ones():
    data = rated([9, 7, 5, 2, 1], used=(0, 1, 3, 4))
    shares = cdewlr.cde("y ~ C(y) + x:y", data).fit().predict(which="pmf", y=[9, 7, 5, 2, 1])
    assert_allclose(shares.mean(), np.bincount(data.code) / 400, atol=1e-6)


@pytest.mark.parametrize("right", ["x - 1", "0 + g + x"])
def test_a_logit_without_an_intercept(normal, right):
    data = normal.assign(y=1 * (normal.y > 1))
    ours = cdewlr.cde(f"y ~ {right}", data, support=cdewlr.Discrete([0, 1])).fit()
    theirs = smf.logit(f"y ~ {right}", data).fit(disp=0)
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-5)


@pytest.mark.parametrize("support", ["counts", cdewlr.Discrete(range(4))], ids=str)
def test_a_free_baseline_cannot_lose_its_intercept(support):
    with pytest.raises(FormulaError, match="intercept cannot be removed"):
        cdewlr.cde("code ~ x - 1", rated(SCALES[0]), support=support)
