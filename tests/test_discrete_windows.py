"""``clip=`` and ``given=`` on discrete supports, against sums over the values."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import cdewlr
from cdewlr.exceptions import SupportError

NEW = {"x": [0.5]}
WINDOWS = [(3, 3), (2.5, 6.5), (-2, 4), (2.2, np.inf), (-np.inf, 3.7), (0, 0), (3, 99)]
CLIPS = [*WINDOWS, (2.5, 2.5), (2.2, 2.8), (-3, -1), (70, 80)]


@pytest.fixture(scope="module", params=["counts", cdewlr.Discrete([0, 1, 3, 6, 10])], ids=str)
def fitted(request):
    rng, counts = np.random.default_rng(0), request.param == "counts"
    values = np.arange(60.0) if counts else np.array(request.param.values)
    y = rng.poisson(4, 300) if counts else rng.choice(values, 300)
    formula = "y ~ y + x:y" + " + offset(-gammaln(y + 1))" * counts
    results = cdewlr.cde(formula, {"x": rng.random(300), "y": y}, support=request.param).fit()
    return results, values, results.get_distribution(NEW).pmf(values)


@pytest.mark.filterwarnings("ignore::cdewlr.exceptions.SupportWarning")
@pytest.mark.parametrize(
    "given, clip",
    [*itertools.product(WINDOWS, [None]), *itertools.product([None, (0.5, 6.5)], CLIPS)],
    ids=str,
)
@pytest.mark.parametrize("marginal", [False, True])
def test_every_quantity_is_that_of_the_values(fitted, given, clip, marginal):
    results, values, p = fitted
    kept = (values >= given[0]) & (values <= given[1]) if given else p >= 0
    each = pd.Series(p[kept] / p[kept].sum()).groupby(np.clip(values[kept], *clip or (0, 99))).sum()
    y, p = each.index.to_numpy(), each.to_numpy()
    view = {"given": given, "clip": clip, "marginal": marginal}
    law, q = results.get_distribution(NEW, **view), np.array([1e-12, 0.1, 0.5, 0.97])
    assert_allclose(np.ravel(law.stats()), [p @ y, p @ (y - p @ y) ** 2], atol=1e-8)
    assert_allclose([law.pmf(y), law.cdf(y), law.sf(y)], [p, p.cumsum(), 1 - p.cumsum()], atol=1e-8)
    assert_allclose(law.hazard(y[:5]), (p / p[::-1].cumsum()[::-1])[:5])
    assert_allclose(law.entropy(), stats.entropy(p), atol=1e-8)
    assert_allclose(law.expect(np.cos), p @ np.cos(y), atol=1e-8)
    assert_allclose(law.expect(lb=y[0], ub=y[0]), p[0] * y[0], atol=1e-8)
    assert_array_equal(law.ppf(q), y[np.searchsorted(p.cumsum(), q)])
    assert law.mode() == y[p.argmax()] and law.support()[0] == y[0]
    ends = results.get_prediction(NEW, "quantile", q=[0, *q[1:]], **view).summary_frame()
    assert np.isin([*ends.drop(columns="se").to_numpy().flat, *law.rvs(200, 0)], y).all()
    assert np.isin(law.hdr(0.8), y).all()
    mean = results.get_prediction(NEW, **view)
    assert y[0] - 1e-9 <= mean.conf_int().min() and mean.conf_int().max() <= y[-1] + 1e-9
    assert len(y) > 1 or mean.se.iloc[0] < 1e-8


def test_a_window_between_two_values_is_refused(fitted):
    with pytest.raises(SupportError, match="no probability"):
        fitted[0].predict(NEW, given=(2.2, 2.8))
