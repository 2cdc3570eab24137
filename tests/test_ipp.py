"""The Poisson process, against a Poisson GLM on the same cells."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import cdewlr
from cdewlr.exceptions import CDEError, FormulaError, NoMaximumError, UnsupportedError

FORMULA = "~ elev + slope + soil"


@pytest.fixture
def cells():
    rng = np.random.default_rng(0)
    cells = pd.DataFrame({"elev": rng.normal(900, 100, 400), "slope": rng.random(400)})
    cells["soil"], cells["size"] = rng.choice(["clay", "sand"], 400), rng.uniform(1, 3, 400)
    return cells.assign(count=rng.poisson(np.exp(-4 + cells.elev / 200 - cells.slope)))


def points(cells):
    return cells.loc[cells.index.repeat(cells["count"])]


@pytest.mark.parametrize("method", ["auto", "newton", "wlr", "joint"])
@pytest.mark.parametrize("area", [800.0, "size"])
def test_is_the_poisson_glm(cells, method, area):
    results = cdewlr.IPPModel.from_formula(FORMULA, points(cells), cells, area=area).fit(method)
    size = cells["size"] if area == "size" else np.full(400, 2.0)
    glm = smf.glm("count" + FORMULA, cells, family=sm.families.Poisson(), exposure=size).fit(
        tol=1e-12
    )
    assert results.converged and results.alpha == results.params["Intercept"]
    pd.testing.assert_series_equal(results.params, glm.params, rtol=1e-5)
    assert_allclose(results.cov_params(), glm.cov_params(), rtol=1e-5)
    assert_allclose(results.predict(), glm.fittedvalues / size, rtol=1e-5)
    logs = np.log(results.predict(points(cells)))
    assert_allclose(results.llf, logs.sum() - (results.predict() * size).sum(), rtol=1e-9)


def test_moments_match(cells):
    results = cdewlr.IPPModel.from_formula(FORMULA, points(cells), cells, area=50).fit()
    mass = results.predict(cells, which="density") * 50 / 400
    assert_allclose(mass.sum(), 1)
    columns = ["elev", "slope"]
    assert_allclose(mass @ cells[columns], points(cells)[columns].mean(), rtol=1e-7)


def test_subsampling_summary_and_pickle(cells):
    model = cdewlr.IPPModel.from_formula("~ bs(elev, df=4) + offset(-slope)", points(cells), cells)
    full, lcc = model.fit(), model.fit("lcc", rng=0)
    assert (np.abs(full.params - lcc.params) < 0.5 * full.bse).all()
    copy = pickle.loads(pickle.dumps(full))
    assert copy.summary().as_text() == full.summary().as_text() and "Intercept" in repr(copy)
    assert copy.predict().equals(full.predict())
    assert np.isnan(copy.predict({"elev": np.nan, "slope": 0.0})).all()


def test_refusals(cells):
    for formula, area, error, cause in (
        ("count ~ elev", 1, FormulaError, "no response"),
        ("~ s(elev)", 1, UnsupportedError, "no penalised smooths"),
        ("~ 1", 1, FormulaError, "needs a covariate"),
        ("~ elev", -1, CDEError, "area must lie"),
    ):
        with pytest.raises(error, match=cause):
            cdewlr.IPPModel.from_formula(formula, points(cells), cells, area)
    with pytest.raises(NoMaximumError, match="background"):
        cdewlr.IPPModel.from_formula(FORMULA, points(cells), cells[cells.soil == "clay"])
    with pytest.raises(NoMaximumError, match="elev"):
        cdewlr.IPPModel.from_formula("~ elev", cells.assign(elev=5000.0), cells).fit()
