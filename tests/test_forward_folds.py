"""cross_validate for rows in time order."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.model_selection import TimeSeriesSplit

import cdewlr
from cdewlr.exceptions import CDEError, InferenceWarning

LINE = "y ~ y + I(y**2) + t:y"


@pytest.fixture
def walk():
    t = np.arange(203)
    y = np.random.default_rng(0).normal(size=len(t)).cumsum()
    return pd.DataFrame({"t": t / 100, "y": y, "day": pd.date_range("2020", periods=len(t))})


def score(data, folds=3, formula=LINE, **keywords):
    return cdewlr.cross_validate(formula, data, folds, support=(-np.inf, np.inf), **keywords)


def by_least_squares(data, splits):
    losses = []
    for past, future in ((data.iloc[a], data.iloc[b]) for a, b in splits):
        line = np.polynomial.Polynomial.fit(past.t, past.y, 1)
        losses.extend(-stats.norm.logpdf(future.y, line(future.t), np.std(past.y - line(past.t))))
    return np.mean(losses)


def test_the_folds_are_those_of_scikit_learn(walk):
    expected = by_least_squares(walk, TimeSeriesSplit(3).split(walk))
    assert_allclose(score(walk, forward=True).log_score, expected, rtol=1e-5)
    shuffled = walk.sample(frac=1, random_state=0)
    assert_allclose(score(shuffled, forward="day").log_score, expected, rtol=1e-5)


def test_rows_of_one_time_stay_together_and_count_once(walk):
    assert_allclose(score(pd.concat([walk, walk]), forward="t"), score(walk, forward=True), 1e-5)


def test_labels_are_periods_in_the_order_of_time(walk):
    data = walk.assign(era=np.repeat(["old", "middle", "new"], [100, 60, 43]))
    expected = by_least_squares(
        data, [(range(a), range(a, b)) for a, b in ((100, 160), (160, 203))]
    )
    assert_allclose(score(data[::-1], "era", forward="t").log_score, expected, rtol=1e-5)


def test_random_folds_flatter_a_curve_that_forecasts_badly(walk):
    formulas = ["y ~ y + I(y**2)", f"{LINE} + I(t**2):y + I(t**3):y"]
    assert score(walk, formula=formulas).log_score.argmin() == 1
    assert score(walk, formula=formulas, forward=True).log_score.argmin() == 0


def test_a_level_that_comes_late_is_left_out(walk):
    data = walk.assign(g=np.where(walk.index < 200, np.resize(["a", "b"], 203), "c"))
    with pytest.warns(InferenceWarning, match="3 row.* no earlier fold"):
        score(data, formula=f"{LINE} + g:y", forward=True)


def test_what_is_refused(walk):
    with pytest.raises(CDEError, match="follow one another"):
        score(walk, walk.index % 3, forward=True)
    with pytest.raises(CDEError, match="text need not sort"):
        score(walk, forward=walk.day.dt.strftime("%d %b"))
    with pytest.raises(CDEError, match="at least 4 different times"):
        score(walk, forward=walk.t > 1)
    with pytest.raises(CDEError, match="divides a group"):
        score(walk, forward=True, groups=walk.index % 7)


def test_the_threads_can_be_set(walk):
    assert score(walk, n_jobs=1).equals(score(walk, n_jobs=2))
