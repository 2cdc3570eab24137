"""by= in marginal predictions and marginal effects."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers_reports import fitted, table
from numpy.testing import assert_allclose

import cdewlr
from cdewlr.exceptions import DataError, UnsupportedError


def poisson():
    return smf.glm("count ~ x + g", table(), family=sm.families.Poisson()).fit()


def test_means_and_their_covariance_agree_with_a_glm():
    glm, found = poisson(), fitted("count").get_prediction(by="site")
    assert found.predicted.index.equals(pd.Index([10, 20, 30], name="site"))
    assert_allclose(found.predicted, glm.fittedvalues.groupby(table().site).mean(), rtol=1e-6)
    slopes = pd.DataFrame(glm.model.exog * glm.mu[:, None]).groupby(table().site).mean().to_numpy()
    assert_allclose(found.cov(), slopes @ glm.cov_params().to_numpy() @ slopes.T, rtol=1e-4)


def test_effects_agree_with_a_glm():
    glm, found = poisson(), fitted("count").get_margeff(by="site")
    assert found.margeff.index.names == [None, "site"]
    for site, rows in table().groupby("site"):
        x, mean = glm.model.exog[rows.index], glm.mu[rows.index]
        slope = glm.params["x"] * mean @ x / len(x) + mean.mean() * (glm.params.index == "x")
        assert_allclose(found.margeff["x", site], glm.params["x"] * mean.mean(), rtol=1e-6)
        se = np.sqrt(slope @ glm.cov_params() @ slope)
        assert_allclose(found.margeff_se["x", site], se, rtol=1e-4)
        a, b = (glm.predict(rows.assign(g=g)).mean() for g in "ab")
        assert_allclose(found.margeff["g[T.b]", site], b - a, rtol=1e-6)


def test_each_group_is_held_at_its_own_means():
    results, means = fitted("link"), table().groupby("g").x.mean()
    found = results.get_margeff(at="mean", by="g", variables="x").margeff["x"]
    expected = results.predict(means.reset_index()) * results.params["x"]
    assert_allclose(found, expected, rtol=1e-6)


def test_two_columns_weights_and_several_levels():
    results, data = fitted("log-normal"), table()
    question = {"which": "quantile", "q": [0.1, 0.9], "marginal": "w"}
    found = results.predict(by=["g", "site"], **question)
    assert found.index.names == ["g", "site"] and len(found) == 6
    assert_allclose(results.predict(data, by=[data.g, data.site.to_numpy()], **question), found)
    for key, rows in data.groupby(["g", "site"]):
        assert_allclose(found.loc[key], results.predict(rows, **question).iloc[0])
    effects = results.get_margeff("quantile", [0.1, 0.9], by=["g", "site"], variables="x")
    assert effects.margeff.index[1] == ("x", "a", 10, 0.9)
    assert "x, g = a, site = 10 (q=0.9)" in effects.summary().as_text()
    assert "g = b, site = 30" in results.get_prediction(by=["g", "site"]).summary().as_text()
    assert len(effects.plot().axes[0].get_yticklabels()) == 12


def test_a_difference_for_each_group_and_its_plot():
    results, data = fitted("link"), table()
    bands = pd.cut(data.x, [0, 0.3, 0.6, 1], labels=["young", "middle", "old"]).rename("band")
    a, b = (results.get_prediction(data.assign(g=g), by=bands) for g in "ab")
    expected = results.get_margeff(by=bands, variables="g")
    assert_allclose((b - a).predicted, expected.margeff)
    assert_allclose((b - a).se, expected.margeff_se, rtol=1e-6)
    (ax,) = (b - a).plot().axes
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["young", "middle", "old"]
    assert ax.get_xlabel() == "band"


def test_dask():
    lazy, results = dd.from_pandas(table(), npartitions=2), fitted("link")
    assert_allclose(results.predict(lazy, by="site"), results.predict(by="site"))
    remote = cdewlr.cde("y ~ x + g", lazy, link="log", shape="gamma").fit()
    found, expected = (each.get_margeff(by="g").margeff for each in (remote, results))
    assert_allclose(found, expected, rtol=1e-5)
    with pytest.raises(UnsupportedError, match="did not read the column 'site'"):
        remote.predict(by="site")


def test_a_group_with_no_weight_is_left_out_and_a_missing_label_refused():
    results, data = fitted("link"), table()
    assert list(results.predict(marginal=1.0 * (data.site > 10), by="site").index) == [20, 30]
    with pytest.raises(DataError, match="label for by is missing in 1 row"):
        results.predict(by=data.g.mask(data.index == 4))
