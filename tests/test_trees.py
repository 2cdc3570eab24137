"""``trees()``, against simulated truths."""

import io
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import cdewlr
from cdewlr._data.gaps import FOLD
from cdewlr._runtime import jobs
from cdewlr.exceptions import (
    DataError,
    ExtrapolationWarning,
    FormulaError,
    InferenceWarning,
    UnsupportedError,
)

pytest.importorskip("lightgbm")
pytestmark = pytest.mark.xdist_group("trees")
PLAIN = {"shape": "normal", "scale": "1"}


def table(n, seed=0):
    """A step in a that depends on g, a gap in b that matters, and a spread that grows with a."""
    rng = np.random.default_rng(seed)
    a, b, idle = rng.random((3, n))
    g, lost = rng.integers(0, 8, n), rng.random(n) < 0.3
    mean, sd = 3.0 * (a > 0.5) * (g % 2) + np.where(lost, -2, b), 0.3 + a
    data = pd.DataFrame({"a": a, "b": np.where(lost, np.nan, b), "idle": idle})
    return data.assign(g=[f"g{k}" for k in g], y=rng.normal(mean, sd)), mean, sd


@pytest.fixture(scope="module")
def fitted():
    return cdewlr.cde("y ~ trees(.)", table(1500)[0]).fit(progress=False)


def test_it_finds_the_mean_and_the_spread(fitted):
    new, mean, sd = table(2000, 1)
    assert fitted.nobs == 1500
    assert np.std(fitted.predict(new) - mean) < 0.4
    low, high = fitted.predict(new, "quantile", q=[0.05, 0.95]).to_numpy().T
    assert np.mean((low < new.y) & (new.y < high)) == pytest.approx(0.9, abs=0.03)
    assert np.corrcoef(high - low, sd)[0, 1] > 0.8
    ranking = fitted.importance
    assert set(ranking.index) == {"a", "b", "g", "idle"} and ranking.index[-1] == "idle"


def test_training_rows_get_forecasts_that_did_not_see_them(fitted):
    data, mean, sd = table(1500)
    noise = data.y - mean
    assert abs(np.corrcoef(fitted.fittedvalues - mean, noise)[0, 1]) < 0.1
    assert np.corrcoef(fitted.predict(data) - mean, noise)[0, 1] > 0.2
    assert fitted.llf < stats.norm(mean, sd).logpdf(data.y).sum()
    assert fitted.predict(marginal=True).item() == pytest.approx(fitted.fittedvalues.mean())


def test_new_labels_and_new_gaps(fitted):
    row = {"a": 0.2, "b": 0.5, "idle": 0.5}
    found = fitted.predict({**row, "g": ["new", None, "G1 ", "g1"]})
    assert_allclose(found, 0.5, atol=0.5)
    assert found[2] == found[3]
    with pytest.warns(ExtrapolationWarning, match="gap in 'a'"):
        guess = fitted.predict({**row, "a": None, "g": "g1"})
    middle = table(1500)[0].a.quantile(0.5, interpolation="lower")
    assert guess.item() == fitted.predict({**row, "a": middle, "g": "g1"}).item()


def test_it_is_saved_once_and_as_text(fitted):
    fitted.save(file := io.BytesIO())
    with zipfile.ZipFile(file) as archive:
        assert sum(b"leaf_value=" in archive.read(name) for name in archive.namelist()) == 1
    loaded, new = cdewlr.load(io.BytesIO(file.getvalue())), table(50, 1)[0]
    assert_array_equal(loaded.predict(new), fitted.predict(new))
    assert_allclose(loaded.fittedvalues, fitted.fittedvalues, rtol=1e-12)
    forests = [factor.expression.names["_forest"] for factor in loaded._fit.spec.factors]
    assert len(forests) > 1 and len(set(map(id, forests))) == 1


def test_no_test_or_effect_of_a_covariate_inside(fitted):
    text, row = fitted.summary().as_text(), {"a": 0.2, "b": 0.5, "idle": 0.5, "g": "g1"}
    assert "take the trees as given" in text and "\ntrees[" not in text
    assert fitted.pvalues.filter(like="trees[").isna().all()
    assert fitted.wald_test_terms().table.pvalue.filter(like="trees[").isna().all()
    assert not fitted.smooth_terms().index.str.contains("trees").any()
    for question in (
        fitted.get_margeff,
        fitted.test_covariates,
        fitted.plot_terms,
        lambda: fitted.llr_pvalue,
        lambda: fitted.compare_lr_test(fitted),
        lambda: fitted.t_test("trees[location] = 0"),
        lambda: fitted.get_prediction(row) - fitted.get_prediction(row | {"a": 0.9}),
    ):
        with pytest.raises(UnsupportedError, match="error in trees"):
            question()
    width = fitted.get_prediction(row, "quantile", q=0.9) - fitted.get_prediction(row, "median")
    assert width.predicted.item() > 0


def test_a_term_outside_is_free_of_confounding_by_those_inside():
    rng = np.random.default_rng(0)
    a, b = rng.random((2, 1500))
    x = 3.0 * (a > 0.5) + rng.normal(size=1500)
    data = pd.DataFrame(
        {"a": a, "b": b, "x": x, "y": rng.normal(x + 4.0 * (b > 0.5) - 3 * (a > 0.5))}
    )
    results = cdewlr.cde("y ~ x + trees(.)", data, **PLAIN).fit()
    assert results.params["x"] == pytest.approx(1, abs=0.08)
    assert results.bse["x"] == pytest.approx(1500**-0.5, rel=0.2)
    assert results.get_margeff().margeff.to_dict() == pytest.approx({"x": results.params["x"]})
    with pytest.raises(UnsupportedError, match="holds 'a'"):
        results.get_margeff(variables="a")


def test_it_is_seeded_whatever_the_threads_and_shows_progress(monkeypatch, capsys):
    def params(n_jobs, progress=False, **keywords):
        model = cdewlr.cde("y ~ trees(a, g)", table(200)[0], **PLAIN, **keywords)
        return model.fit(n_jobs=n_jobs, progress=progress).params

    monkeypatch.setattr(jobs, "QUIET_SECONDS", 0)
    first = params(1)
    assert not first.equals(params(1, rng=1)) and not capsys.readouterr().err
    assert first.equals(params(3, True)) and "Growing trees" in capsys.readouterr().err


def test_clusters_and_random_effects_stay_in_one_fold():
    data = table(300)[0].assign(id=np.arange(300) // 10)

    def folds_each(results):
        return results.model._rows().whole("").frame[FOLD].groupby(data.id).nunique().max()

    model = cdewlr.cde("y ~ trees(. - id)", data, **PLAIN)
    assert folds_each(model.fit(cov_type="cluster", cov_kwds={"groups": "id"})) == 1
    assert folds_each(cdewlr.cde("y ~ trees(.) + s(C(id))", data, **PLAIN).fit()) == 1
    with pytest.warns(InferenceWarning, match="divide these clusters"):
        model.fit().get_robustcov_results("cluster", groups="id")


def test_a_groups_effect_is_not_counted_twice():
    """A covariate that is constant in a group lets the boosters that saw it learn its effect."""
    rng, group = np.random.default_rng(0), np.arange(1200) % 30
    size, effect = rng.normal(size=(2, 30))[:, group]
    a = rng.random(1200)
    mean = 4.0 * (a > 0.5) + effect
    data = pd.DataFrame({"a": a, "size": size, "id": group, "y": rng.normal(mean, 0.3)})
    results = cdewlr.cde("y ~ trees(.) + (1 | id)", data[:600], **PLAIN).fit()
    assert "trees(a, size) + (1 | id)" in results.summary().as_text()
    folds = results.model._rows().whole("").frame[FOLD]
    assert folds.nunique() == 5 and folds.groupby(group[:600]).nunique().max() == 1
    results.save(file := io.BytesIO())
    loaded = cdewlr.load(io.BytesIO(file.getvalue()))
    error = np.std(loaded.predict(data[600:]) - mean[600:])
    assert error == pytest.approx(np.std(results.fittedvalues - mean[:600]), rel=0.1)
    assert np.isfinite(loaded.predict({"a": 0.2, "size": 0.0, "id": 99})).all()
    forest = results._fit.spec.design.designs[0].factors["trees[location]"].expression.names
    vars(forest["_forest"])["group_folds"] = None
    assert np.std(results.predict(data[600:]) - mean[600:]) > 1.5 * error


def test_atoms_get_trees_of_their_own():
    data = table(800)[0]
    chance, rng = np.where(data.idle > 0.5, 0.7, 0.1), np.random.default_rng(1)
    data["y"] = np.exp(data.y) * (rng.random(800) > chance)
    results = cdewlr.cde("y ~ trees(.)", data, atoms=[0], transform="log", **PLAIN).fit()
    assert np.abs(results.predict(which="pmf", y=0) - chance).mean() < 0.08


@pytest.mark.parametrize("link", ["log", "logit", "identity"])
def test_links(link):
    (data, eta, _), rng = table(2000), np.random.default_rng(1)
    years = np.exp(3 * data.a)
    mean, draw, keywords = {
        "log": (years * np.exp(eta / 2), rng.poisson, {"exposure": years, "shape": "poisson"}),
        "logit": (special.expit(eta), lambda p: rng.binomial(1, p), {}),
        "identity": (eta, rng.normal, {"shape": "normal"}),
    }[link]
    results = cdewlr.cde("y ~ trees(.)", data.assign(y=draw(mean)), link=link, **keywords).fit()
    assert np.std(results.fittedvalues - mean) < 0.45 * np.std(mean)


@pytest.mark.parametrize("role", ["freq_weights", "sampling_weights"])
def test_the_trees_learn_from_the_heavy_rows(role):
    rng = np.random.default_rng(0)
    a, heavy = rng.random(600), np.arange(600) % 2
    y = rng.normal(np.where(heavy, a > 0.7, 3.0 * (a < 0.3)), 0.1)
    data = pd.DataFrame({"a": a, "w": 1 + 199 * heavy, "y": y})
    results = cdewlr.cde("y ~ trees(.)", data, **PLAIN, **{role: "w"}).fit()
    assert_allclose(results.predict({"a": [0.15, 0.5, 0.85]}), [0, 0, 1], atol=0.15)


def test_new_rows_get_the_narrower_error_of_the_average():
    """Without noise, much of a booster's error is its own, and averaging removes that."""
    x = np.random.default_rng(0).random((2, 3000))
    data = pd.DataFrame({"a": x[0], "b": x[1], "y": np.sin(6 * x[0]) * np.cos(6 * x[1])})

    results = cdewlr.cde("y ~ trees(.)", data[:600], shape="normal").fit()

    def spread_over_error(rows):
        new = results.get_distribution(rows)
        return 1 / np.std((rows.y - new.mean()) / new.std())

    assert spread_over_error(data[600:1300]) == pytest.approx(1, abs=0.12)
    results._fit.spec.factors[0].expression.names["_forest"].shift[:] = 0
    assert spread_over_error(data[1300:2000]) > 1.12


def test_beside_the_dot_a_smooth_surface_stays_smooth():
    a, b, c, noise = np.random.default_rng(0).random((4, 1500))
    truth = np.sin(8 * a * b)
    data = pd.DataFrame({"a": a, "b": b, "c": c, "y": truth + noise - 0.5})
    fits = (
        cdewlr.cde(f"y ~ {right}", data[:700], **PLAIN).fit() for right in (".", ". + trees(.)")
    )
    smooth, both = (np.std(each.predict(data[700:]) - truth[700:]) for each in fits)
    assert both < 1.1 * smooth


def test_what_the_dot_stands_for():
    data = table(150)[0].assign(leak=lambda d: d.y)
    for right, expected in {
        "trees(. - leak - g)": {"a", "b", "idle"},
        "trees(.) + a - leak": {"b", "g", "idle"},
        ". + trees(.) - leak - b - g": {"a", "idle"},
    }.items():
        spec = cdewlr.cde(f"y ~ {right}", data, **PLAIN)._spec
        inside = spec.design.designs[0].factors["trees[location]"].expression.columns
        assert set(inside) - {"missing(b)"} == expected and "leak" not in spec.design.kinds


def test_a_factor_of_thousands_of_levels():
    rng = np.random.default_rng(0)
    code = np.append(np.arange(4200) // 2 + 10, rng.integers(0, 10, 800))
    data = pd.DataFrame({"g": [f"g{k}" for k in code], "y": rng.normal(5.0 * (code < 5))})
    results = cdewlr.cde("y ~ trees(.)", data, **PLAIN).fit()
    assert_allclose(results.predict({"g": ["g2", "g7", "g99", "new"]}), [5, 0, 0, 0], atol=0.4)


def test_the_estimator_and_cross_validation():
    data = table(300)[0]
    estimator = cdewlr.CDERegressor("y ~ trees(.)").fit(data.drop(columns="y"), data.y)
    new, mean, _ = table(200, 1)
    assert np.corrcoef(estimator.predict(new.drop(columns="y")), mean)[0, 1] > 0.85
    assert np.isfinite(estimator.score(new.drop(columns="y"), new.y))
    scores = cdewlr.cross_validate(
        ["y ~ trees(.)", "y ~ 1"], data.assign(f=[0, 1] * 150), "f", **PLAIN
    ).log_score
    assert 1.2 < scores["y ~ trees(.)"] < scores["y ~ 1"] - 0.2


def test_dask_predicts_but_does_not_fit(fitted):
    new = table(50, 1)[0]
    lazy = pytest.importorskip("dask.dataframe").from_pandas(new, npartitions=2)
    assert_allclose(fitted.predict(lazy).compute(), fitted.predict(new))
    with pytest.raises(UnsupportedError, match="Dask"):
        cdewlr.cde("y ~ trees(.)", lazy)


@pytest.mark.parametrize(
    "formula, keywords, error, words",
    [
        ("y ~ trees(a):g", {}, FormulaError, "term of its own"),
        ("y ~ trees(a) + trees(b)", {}, FormulaError, "one trees"),
        ("y ~ y + trees(a):y", {}, FormulaError, "kernel none"),
        ("y ~ trees(np.log(a))", {}, FormulaError, "only covariates' names"),
        ("y ~ trees(a, y)", {}, FormulaError, "only covariates' names"),
        ("y ~ s(trees(a))", {}, FormulaError, "outermost"),
        ("y ~ a", {"scale": "trees(a)"}, FormulaError, "formula itself"),
        ("y ~ trees(a)", {"event": np.ones(150)}, UnsupportedError, "censoring"),
        ("y ~ trees(a)", {"support": "counts"}, UnsupportedError, "needs a family"),
        ("y ~ trees(a)", {"subset": range(50)}, DataError, "too few rows"),
        ("y ~ trees(b)", {"missing": "raise"}, DataError, "missing"),
    ],
)
def test_refusals(formula, keywords, error, words):
    with pytest.raises(error, match=words):
        cdewlr.cde(formula, table(150)[0], **keywords).fit()


def test_without_lightgbm(monkeypatch):
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    with pytest.raises(ImportError, match=r"pip install \"\.\[trees\]\""):
        cdewlr.cde("y ~ trees(.)", table(150)[0])
    own = cdewlr.cde("y ~ trees(a)", table(150)[0], eval_env={"trees": lambda x: x}, **PLAIN)
    assert "trees(a)" in own.exog_names
