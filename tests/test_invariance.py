"""What should change nothing: the rows' order, their library, their units, and how they arrive."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cdewlr

# Each model's formula and keywords; then what its response is, given a positive amount.
MODELS = {
    "kernel": ("y ~ y + np.log(y) + (x + g):y", {"support": (0, np.inf)}, "amount"),
    "smooth kernel": ("y ~ s(y, k=7) * (x + g)", {}, "amount"),
    "regression": ("y ~ s(x, k=6) + g", {}, "amount"),
    "smooth scale": ("y ~ s(x, k=5) * g", {"shape": "normal", "scale": "s(x, k=5)"}, "amount"),
    "hurdle": ("y ~ x + g", {"atoms": [0]}, "zeros"),
    "ordinal": ("y ~ x + g", {}, "rating"),
    "dot": ("y ~ . - w", {}, "amount"),
}
pytestmark = pytest.mark.parametrize("name", MODELS)


def seeded(test):
    return settings(max_examples=2)(given(seed=st.integers(0, 10_000))(test))


def table(name, seed, n=120):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": rng.random(n), "g": rng.choice(["007", "b", "c"], n)})
    amount = rng.gamma(6, np.exp(0.5 * rows.x + 0.15 * (rows.g == "b")))
    response = {
        "amount": amount,
        "zeros": amount * (rng.random(n) < 0.7),
        "rating": pd.qcut(amount, 4, labels=[1, 2, 3, 5]),
    }
    return rows.assign(y=response[MODELS[name][2]], w=rng.integers(1, 4, n))


def fit(name, rows, formula=None, **more):
    model = cdewlr.cde(formula or MODELS[name][0], rows, **MODELS[name][1], **more)
    return model.fit(progress=False)


def answers(results, unit=1.0):
    """Numbers that depend on the estimate, its covariance, its tests and the null model."""
    new = {"x": [0.2, 0.7], "g": ["007", "c"]}
    band = results.get_prediction(new)
    tests = [results.llr, results.llr_pvalue, results.test_covariates().pvalue]
    tests += results.smooth_terms().pvalue.dropna().tolist()
    population = results.predict(marginal=True).item()
    return [*band.predicted / unit, *band.se / unit, population / unit, results.df_model, *tests]


def assert_same(ours, theirs):
    assert_allclose(ours, theirs, rtol=2e-4, atol=1e-6)


@seeded
def test_row_order_and_the_tables_library(name, seed):
    rows = table(name, seed)
    expected, shuffled = answers(fit(name, rows)), rows.sample(frac=1, random_state=seed)
    arrow = pa.Table.from_pandas(shuffled, preserve_index=False)
    polars = arrow if name == "ordinal" else pl.from_arrow(arrow)  # it cannot order numbers
    for other in (polars, arrow.to_pandas(types_mapper=pd.ArrowDtype)):
        assert_same(answers(fit(name, other)), expected)


@seeded
def test_saving_and_a_csv_round_trip_of_new_rows(name, seed):
    rows = table(name, seed)
    results = fit(name, rows, sampling_weights=rows.w.rename(None))
    results.save(file := io.BytesIO())
    loaded = cdewlr.load(io.BytesIO(file.getvalue()))
    assert answers(loaded) == answers(results)
    # On its own, the level "007" is read back as the number 7.
    for new in (rows, rows.query("g == '007'")):
        read = pd.read_csv(io.StringIO(new.drop(columns="w").to_csv(index=False)))
        assert_allclose(loaded.predict(read), results.predict(new), rtol=1e-9)
    renumbered = rows.drop(columns="w")[::-1].reset_index(drop=True)
    assert_allclose(loaded.predict(renumbered, marginal=True), results.predict(marginal=True))


@seeded
def test_weights_by_name_as_a_series_or_as_repeated_rows(name, seed):
    rows = table(name, seed, n=80)
    expected = answers(fit(name, rows.loc[rows.index.repeat(rows.w)]))
    formula = MODELS[name][0].removesuffix(" - w")
    for weights in ("w", rows.w[::-1]):
        assert_same(answers(fit(name, rows, formula, freq_weights=weights)), expected)


@seeded
def test_units_and_the_coding_of_a_factor(name, seed):
    rows, unit = table(name, seed), 1 if name == "ordinal" else 1234.5 ** (seed % 2 * 2 - 1)
    expected = answers(fit(name, rows))
    other = rows.assign(g=pd.Categorical(rows.g, ["c", "007", "b"]))
    other = other if unit == 1 else other.assign(y=unit * rows.y)
    assert_same(answers(fit(name, other), unit), expected)
    if MODELS[name][0] == "y ~ x + g":
        assert_same(answers(fit(name, rows, "y ~ 0 + x + g")), expected)
