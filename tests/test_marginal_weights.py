"""Which weights ``marginal=True`` gives to a table's rows."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cdewlr
from cdewlr.exceptions import InferenceWarning

RNG = np.random.default_rng(3)
DATA = pd.DataFrame({"x": np.sort(RNG.normal(size=200)), "g": np.arange(200) % 2})
DATA["y"] = (2 * DATA.x + DATA.g + RNG.normal(size=200)).mask(DATA.index % 50 == 7)
WEIGHT = np.exp(DATA.x.to_numpy()) * DATA.y.notna().to_numpy()
LIVE = cdewlr.cde("y ~ x + g", DATA, sampling_weights=WEIGHT, shape="normal", scale="1").fit()
LOADED = pickle.loads(pickle.dumps(LIVE))
TABLES = {
    "whole": DATA,
    "complete": DATA.dropna(),
    "reversed": DATA[::-1],
    "subset": DATA.dropna().query("g == 1"),
    "held": DATA.assign(x=1.0),
    "swapped": DATA.assign(g=1 - DATA.g),
    "shifted": DATA.assign(x=DATA.x + 0.1),
    "covariates": DATA[["x", "g"]].assign(g=1).sample(frac=1, random_state=0),
}
ARRIVALS = {
    "as it is": lambda rows: rows,
    "renumbered": lambda rows: rows.reset_index(drop=True),
    "dict": lambda rows: rows.to_dict("list"),
    "Dask": lambda rows: dd.from_pandas(rows.reset_index(drop=True), 3),
}


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("arrival", ARRIVALS)
def test_training_rows_keep_their_weights_however_they_arrive(table, arrival):
    rows = TABLES[table]
    expected = np.average(LIVE.predict(rows), weights=WEIGHT[rows.index])
    for results in (LIVE, LOADED):
        assert_allclose(results.predict(ARRIVALS[arrival](rows), marginal=True), expected)


def test_the_index_tells_equal_rows_apart():
    rows = DATA[["x", "g"]].assign(x=DATA.x + 0.1)
    assert_allclose(LOADED.predict(rows, marginal=True), np.average(LIVE.predict(rows), 0, WEIGHT))


@pytest.mark.parametrize(
    "rows",
    [
        pd.DataFrame({"x": np.linspace(-1, 1, 200), "g": 0}),
        pd.DataFrame({"x": 0.5, "g": [0, 1]}),
        DATA.assign(y=DATA.y + 1),
        DATA[["x", "g"]].assign(x=DATA.x + 0.1)[::-1].reset_index(drop=True),
        pd.concat([DATA, DATA[:50]]),
        pd.concat([DATA, DATA[:50] + [0.1, 0, 0.1]], ignore_index=True),
    ],
    ids=["grid", "levels", "other responses", "no longer distinct", "repeated", "more rows"],
)
def test_other_rows_get_equal_weights_and_a_warning(rows):
    with pytest.warns(InferenceWarning, match="equal weights"):
        assert_allclose(LIVE.predict(rows, marginal=True), LIVE.predict(rows).mean())


def test_equal_rows_share_their_weight_but_a_new_sample_is_not_mistaken_for_them():
    data = DATA.dropna().assign(y=lambda d: 1 * (d.y > 0), k=lambda d: d.x.round())
    keywords = {"support": cdewlr.Discrete([0, 1]), "sampling_weights": 1.0 + 4 * data.y.to_numpy()}
    data["y"] ^= np.arange(len(data)) % 5 == 0
    results = cdewlr.cde("y ~ k", data, **keywords).fit()
    shuffled = data.sample(frac=1, random_state=0).reset_index(drop=True)
    assert_allclose(results.predict(shuffled, marginal=True), results.predict(marginal=True))
    with pytest.warns(InferenceWarning, match="equal weights"):
        results.predict(shuffled[:30].assign(k=np.linspace(-1, 1, 30)), marginal=True)


def test_without_its_rows_a_fit_needs_the_column():
    data = DATA.assign(w=WEIGHT)
    results = cdewlr.cde("y ~ x + g", data, sampling_weights="w", shape="normal", scale="1").fit()
    results.remove_data()
    assert_allclose(results.predict(data, marginal=True), LIVE.predict(marginal=True))
    with pytest.warns(InferenceWarning, match="equal weights"):
        results.predict(DATA, marginal=True)
