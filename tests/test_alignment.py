"""Values that travel beside the rows, and state that must not outlive a call."""

import io
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import LINE, NORMAL, fit_normal, ols_distribution
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cdewlr
from cdewlr.exceptions import CDEError, DataError, UnsupportedError

POISSON = "k ~ k + x:k + offset(-gammaln(k + 1))"


def table(n=240):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "w": rng.integers(1, 4, n)})
    data["firm"], data["year"] = np.arange(n) * 12 // n, np.arange(n) % 13
    effect = rng.normal(size=12)[data.firm] + rng.normal(size=13)[data.year]
    data["y"], data["k"] = data.x + effect + rng.normal(size=n), rng.poisson(np.exp(effect / 2))
    data["seen"], data["floor"] = rng.random(n) < 0.8, data.y - rng.exponential(3, n)
    return data.set_axis([f"row {k}" for k in range(n)])


DATA = table()
SHUFFLED = DATA.sample(frac=1, random_state=0)


def clustered(model, groups):
    return model.fit("newton", cov_type="cluster", cov_kwds={"groups": groups})


@pytest.mark.parametrize(
    "groups",
    [
        ("firm", "year"),
        ["firm", SHUFFLED.year],
        (SHUFFLED.firm, SHUFFLED.year),
        [SHUFFLED.firm, DATA.year],
        [DATA.firm.to_numpy(), SHUFFLED.year],
        SHUFFLED[["firm", "year"]],
        DATA[["firm", "year"]].to_numpy(),
        DATA[["firm", "year"]].to_numpy().tolist(),
    ],
)
def test_two_way_clusters_in_any_form_agree_with_statsmodels(groups):
    keywords = {"groups": DATA[["firm", "year"]].to_numpy()}
    theirs = smf.poisson("k ~ x", DATA).fit(disp=0, cov_type="cluster", cov_kwds=keywords)
    ours = clustered(cdewlr.cde(POISSON, DATA, support="counts"), groups)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-6)


def answers(data, beside, subset=None):
    """Everything that takes values beside the rows, given each as ``beside(column)``."""
    keywords = {
        "sampling_weights": beside("w"),
        "event": beside("seen"),
        "truncated": (beside("floor"), None),
        "support": LINE,
        "subset": subset,
    }
    results = clustered(cdewlr.cde(NORMAL, data, **keywords), (beside("firm"), beside("year")))
    own = results.predict(which="cdf", y=DATA.y).sort_index()
    scores = cdewlr.cross_validate(NORMAL, data, beside("fold"), groups=beside("firm"), **keywords)
    return np.concatenate([results.params, results.bse, own, scores.iloc[0, :2]])


@given(st.integers(0, 10**6), st.sampled_from(["name", "array", "series", "kept series"]))
def test_shuffling_subsetting_and_dropping_rows_change_nothing(seed, form):
    rng = np.random.default_rng(seed)
    whole = DATA.assign(fold=DATA.firm % 2)
    missing, chosen = rng.random(len(whole)) < 0.1, rng.random(len(whole)) < 0.9
    clean = whole[chosen & ~missing]
    messy = whole.assign(x=whole.x.mask(missing)).sample(frac=1, random_state=rng)
    beside = {
        "name": lambda name: name,
        "array": lambda name: messy[name].to_numpy(),
        "series": lambda name: whole[name].sample(frac=1, random_state=rng),
        "kept series": lambda name: clean[name].sample(frac=1, random_state=rng),
    }[form]
    found = answers(messy, beside, subset=pd.Series(chosen, whole.index))
    assert_allclose(found, answers(clean, lambda name: name), rtol=1e-5, atol=1e-7)


def test_a_series_of_responses_is_one_value_a_row():
    gap = DATA.assign(x=DATA.x.mask(DATA.index == "row 3"))
    results, kept = fit_normal(gap), gap.dropna()
    expected = pd.Series(ols_distribution(kept, kept).cdf(kept.y), kept.index, name="cdf")
    pd.testing.assert_series_equal(results.predict(which="cdf", y=SHUFFLED.y), expected, rtol=1e-6)
    for found in (
        results.predict(gap, "cdf", y=SHUFFLED.y),
        results.get_prediction(gap, "cdf", y=kept.y).predicted,
    ):
        assert_allclose(found, expected.reindex(gap.index), rtol=1e-6)


def test_what_is_ambiguous_is_refused():
    results = fit_normal(DATA)
    twice = DATA.set_axis(np.arange(240) % 120)
    for cause, call in {
        "no value for 'row 0'": lambda: results.predict(DATA, "cdf", y=DATA.y[1:]),
        "its labels repeat": lambda: results.predict(DATA[:2], "cdf", y=pd.concat([DATA.y] * 2)),
        "no index to match": lambda: results.predict({"x": 0}, "cdf", y=pd.Series([0.0, 1.0])),
        "by label or by position": lambda: fit_normal(twice, freq_weights=pd.Series([1, 2] * 120)),
        "indexes differ": lambda: fit_normal({"x": DATA.x, "y": SHUFFLED.y, "w": np.ones(240)}),
        "240 rows": lambda: clustered(results.model, np.arange(100)),
        "group is missing": lambda: cdewlr.cross_validate(NORMAL, DATA, groups=DATA.firm.shift()),
    }.items():
        with pytest.raises(DataError, match=cause):
            call()
    with pytest.raises(CDEError, match="divides a group"):
        cdewlr.cross_validate(NORMAL, DATA, "year", groups="firm")


@pytest.mark.parametrize("gaps", [0, 3])
def test_an_array_beside_a_subset_that_reorders_all_rows_is_refused(gaps):
    data, order = DATA.assign(x=DATA.x.mask(np.arange(240) < gaps)), SHUFFLED.index
    model, firm = cdewlr.cde(NORMAL, data, order), SHUFFLED.firm.to_numpy()
    for call in (
        lambda: clustered(model, firm),
        lambda: cdewlr.cde(NORMAL, data, order, freq_weights=SHUFFLED.w.to_numpy()),
        lambda: cdewlr.cross_validate(NORMAL, data, groups=firm, subset=order),
    ):
        with pytest.raises(DataError, match="subset puts the rows in another order"):
            call()
    assert_allclose(clustered(model, SHUFFLED.firm).bse, clustered(model, "firm").bse)
    fewer = cdewlr.cde(NORMAL, data, order[:200])
    assert_allclose(clustered(fewer, DATA.firm.to_numpy()).bse, clustered(fewer, "firm").bse)


def test_dask_takes_only_columns():
    lazy = dd.from_pandas(DATA, npartitions=3)
    model = cdewlr.cde(NORMAL, lazy, support=LINE)
    for call in (
        lambda: model.fit().predict(lazy, "cdf", y=DATA.y),
        lambda: model.fit().predict(lazy, "cdf", y=lazy.y),
        lambda: clustered(model, ("firm", DATA.year)),
        lambda: clustered(model, lazy.firm),
        lambda: fit_normal(DATA, freq_weights=lazy.w),
    ):
        with pytest.raises(UnsupportedError, match="Dask"):
            call()


def test_training_rows_are_not_predicted_at_a_stand_in_response():
    coarse = DATA.assign(low=np.floor(DATA.y), high=np.floor(DATA.y) + 1)
    for data in (coarse, dd.from_pandas(coarse.drop(columns="y"), npartitions=2)):
        with pytest.raises(DataError, match="y=|no column 'y'"):
            fit_normal(data, censored=("low", "high")).predict(which="cdf")


@pytest.mark.parametrize("lazy", [False, True])
def test_a_later_change_to_the_frame_changes_nothing(lazy):
    mine = DATA.copy()
    data = dd.from_pandas(mine, npartitions=4) if lazy else mine
    model = cdewlr.cde(NORMAL, data, support=LINE)
    mine.loc[:, ["x", "year"]] = 0
    data["y"] = data["y"] * 10
    expected = clustered(cdewlr.cde(NORMAL, DATA, support=LINE), "year")
    assert_allclose(clustered(model, "year").bse, expected.bse, rtol=1e-7)


def test_what_results_hand_out_is_a_copy():
    results, grid = fit_normal(DATA), np.array([0.0, 1.0])
    results.fit_history["llf"][:] = 0
    assert results.fit_history["llf"][-1] == pytest.approx(results.llf)
    table = results.predict({"x": 0}, "cdf", y=grid)
    grid += 1
    assert list(table.columns) == [0, 1]


def test_fitting_leaves_the_model_as_it_was():
    model = cdewlr.cde(NORMAL, DATA)
    assert model.fit_regularized(0.01)._fit.spec is model._spec


def test_a_saved_clustered_fit_keeps_its_groups():
    results, file = clustered(cdewlr.cde(NORMAL, DATA, support=LINE), "firm"), io.BytesIO()
    results.save(file)
    loaded = cdewlr.load(io.BytesIO(file.getvalue()))
    expected = results.bootstrap(5, "firm", rng=0).bootstrap_params
    for groups in ("firm", SHUFFLED.firm, DATA.firm.to_numpy()):
        assert_allclose(loaded.bootstrap(5, groups, rng=0).bootstrap_params, expected)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("keywords", [{"quadrature": "random"}, {"fit_kwds": {"method": "lcc"}}])
def test_one_seed_gives_one_cross_validation(keywords):
    first, second, other = (
        cdewlr.cross_validate(NORMAL, DATA, DATA.firm % 2, rng=seed, **keywords).log_score
        for seed in (0, 0, 1)
    )
    assert first.equals(second) and not first.equals(other)


FITS = {
    "wlr": lambda: cdewlr.cde(NORMAL, DATA).fit("wlr"),
    "lcc": lambda: cdewlr.cde(NORMAL, DATA).fit("lcc", rng=0),
    "smooth": lambda: cdewlr.cde("y ~ s(y, k=6) * (x + C(w))", DATA).fit(),
    "cluster": lambda: clustered(cdewlr.cde(NORMAL, DATA, freq_weights="w"), ("firm", "year")),
}


@pytest.mark.parametrize("name", FITS)
def test_concurrent_fits_leave_the_warning_filters_alone(name):
    FITS[name]()
    before = list(warnings.filters)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: FITS[name](), range(9)))
    assert warnings.filters == before
