"""Which columns the dot in ``y ~ .`` stands for."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cdewlr
from cdewlr.exceptions import DataError, FormulaError, FormulaWarning, SizeError

QUICK = {"shape": "normal", "scale": "1"}


def table(n=120):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(1, 2, (n, 2)), columns=["x", "z"])
    data["g"] = rng.choice(["a", "b", "c"], n)
    return data.assign(y=data.x + data.z + (data.g == "a") + 0.3 * rng.normal(size=n))


def columns(formula, data, **keywords):
    return set(cdewlr.cde(formula, data, **QUICK, **keywords)._spec.design.kinds)


@pytest.mark.parametrize(
    "name, term",
    [
        ("final score", 'Q("final score")'),
        ("final score", "Q( 'final score' )"),
        ("final score", 's(Q("final score"))'),
        ("z", "np.log(z)"),
        ("z", "s(z, k=5)"),
        ("z", "C(z)"),
        ("z", "z.astype(float)"),
        ("z", "(Q('z'))"),
        ("µg", "µg"),
        (7, "Q(7)"),
    ],
)
def test_subtracting_a_column_is_dropping_it_however_it_is_written(name, term):
    data = table().rename(columns={"z": name})
    expected = cdewlr.cde("y ~ .", data.drop(columns=name), **QUICK).fit().params
    results = cdewlr.cde(f"y ~ . - {term}", data, **QUICK).fit()
    pd.testing.assert_series_equal(results.params, expected)
    assert results.model.formula == f"y ~ . - {term}"


def terms(formula):
    model = cdewlr.cde(formula, table(300), **QUICK)
    return {column.term for column in model._spec.design.predictors[0].columns} - {"s(.)"}


def test_subtraction_within_larger_formulas():
    assert terms("y ~ . - (z + g) + np.log(z)") == {"Intercept", "s(x)", "np.log(z)"}
    assert terms("y ~ z + . - z - g") == {"Intercept", "s(x)"}
    assert terms("y ~ g + . - .") == {"Intercept", "g"}
    assert terms("y ~ g:. - z - g") == {"Intercept", "g", "g:s(x)"}
    assert terms("y ~ (. - x - g) + g:(. - z - g)") == {"Intercept", "s(z)", "g", "g:s(x)"}


def test_all_pairs():
    assert terms("y ~ (. - g)**2") == {"Intercept", "s(x)", "s(z)", "s(x):s(z)"}
    assert terms("y ~ .**2 - x:z - z:g") == {"Intercept", "s(x)", "s(z)", "s(g)", "s(x):s(g)"}
    with pytest.raises(FormulaError, match="no column is left"):
        cdewlr.cde("y ~ .**2", table()[["y"]])
    with pytest.raises(FormulaError, match="dot cannot be an argument"):
        cdewlr.cde("y ~ s(.)", table())


@pytest.mark.parametrize(
    "term, cause",
    [("Z", "Did you mean 'z'"), ("np.log(zz)", "no column 'zz'"), ("x:z", "own interactions")],
)
def test_a_subtraction_that_does_nothing_gets_a_warning(term, cause):
    with pytest.warns(FormulaWarning, match=f"does nothing.*{cause}"):
        assert columns(f"y ~ . - {term}", table()) == {"x", "z", "g"}


def lifetimes():
    data, rng = table()[["x", "y"]], np.random.default_rng(1)
    died = rng.random(len(data)) < 0.7
    return data.assign(
        died=died * 1,
        status=np.where(died, "dead", rng.choice(["alive", "lost"], len(data))),
        w=rng.integers(1, 4, len(data)),
        low=data.y - rng.random(len(data)),
        high=data.y.where(died) + 0.5,
    )


@pytest.mark.parametrize(
    "own, roles",
    [
        (["died"], lambda d: {"event": d.died}),
        (["died"], lambda d: {"event": list(d.died == 1)}),
        (["status"], lambda d: {"event": (d.status == "dead").to_numpy()}),
        (["w"], lambda d: {"freq_weights": d.w.sample(frac=1, random_state=0).rename(None)}),
        (["w"], lambda d: {"sampling_weights": d.w[d.x.notna()]}),
        (["w"], lambda d: {"sampling_weights": d.w[d.x.notna()].to_numpy()}),
        (["low"], lambda d: {"truncated": (d.low.to_numpy(), None)}),
        (["low", "high"], lambda d: {"censored": (d.low, d.high.fillna(np.inf).to_numpy())}),
    ],
)
def test_a_column_passed_by_value_has_a_role(own, roles):
    data = lifetimes()[["x", "y", *own]]
    data.loc[:4, "x"] = np.nan
    model = cdewlr.cde("y ~ .", data, **QUICK, **roles(data))
    assert set(model._spec.design.kinds) == {"x"} and model._spec.sample_summary.n_rows == 115
    assert f"Left out: {own[0]}, which is given as" in model._spec.expansion.notes[0]


def test_a_column_from_which_weights_are_computed_is_still_a_covariate():
    data = table()
    for weights in (np.exp(data.x), np.where(data.g == "a", 2, 1)):
        assert columns("y ~ .", data, sampling_weights=weights) == {"x", "z", "g"}


def test_a_function_is_not_given_a_role_passed_by_value():
    def g(params, x, y):
        assert list(x.columns) == ["x"]
        return params[0] * x.x.to_numpy() * y

    data = lifetimes()[["x", "y", "w"]]
    by_name, by_value = (
        cdewlr.CDEModel.from_function(g, data, "y", [0.0], freq_weights=w).fit().params
        for w in ("w", data.w)
    )
    assert_allclose(by_value, by_name)


@pytest.mark.parametrize("role", ["groups", "folds"])
def test_cross_validation_sets_aside_its_own_columns(role):
    data = table().assign(part=np.arange(120) % 3)
    kept = {"folds": 2} if role == "groups" else {}

    def score(formula, data, given):
        return cdewlr.cross_validate(formula, data, **{role: given}, **kept, **QUICK).iloc[0, 0]

    expected = score("y ~ .", data[["x", "y"]], data.part)
    for given in ("part", data.part, data.part.to_numpy()):
        assert score("y ~ . - z - g", data, given) == pytest.approx(expected)


def awkward(n=120):
    return table(n).assign(
        twice=lambda d: 2 * d.x,
        upper=lambda d: d.g.str.upper(),
        row=np.random.default_rng(0).permutation(n),
        code=[f"P{k}" for k in range(n)],
    )


@pytest.mark.filterwarnings("ignore:Column")
def test_dask_and_pandas_choose_the_same_columns():
    data = awkward(2500)
    lazy = dd.from_pandas(data, npartitions=3)
    found = [cdewlr.cde("y ~ .", each, **QUICK)._spec for each in (data, lazy)]
    assert set(found[0].design.kinds) == set(found[1].design.kinds) == {"x", "z", "g"}
    assert found[0].expansion.notes == found[1].expansion.notes


@pytest.mark.filterwarnings("ignore:Column", "ignore:.*rows are dropped")
def test_weights_and_subsets_choose_the_columns_that_their_rows_would():
    data = awkward()
    w = np.where(data.index < 40, 9, 1) * (data.index < 110)
    data["gappy"] = (data.x * data.z).where(data.index < 50)  # but not in most repeated rows
    data["late"] = np.where(data.index < 110, 0, np.nan)
    expected = {"x", "z", "g", "gappy", "row"}
    assert columns("y ~ .", data.loc[data.index.repeat(w)]) == expected
    assert columns("y ~ .", data.assign(w=w), freq_weights="w") == expected
    assert columns("y ~ .", data, freq_weights=w) == expected
    assert columns("y ~ .", data[:60]) == expected
    assert columns("y ~ .", data, subset=data.index < 60) == expected
    assert columns("y ~ .", data, sampling_weights=data.index < 60) == expected


def test_one_factor_of_a_regression_can_have_very_many_levels():
    data = table(6300)[["x", "y"]].assign(g=[f"g{k // 3}" for k in range(6300)])
    data["h"] = [f"h{k % 2100}" for k in range(6300)]
    with pytest.warns(FormulaWarning, match="'h' has more than 2,000 labels, too many levels"):
        assert columns("y ~ .", data) == {"x", "g"}
    with pytest.warns(FormulaWarning, match="'g' has more than 2,000 labels, too many levels"):
        assert set(cdewlr.cde("y ~ y + y:(. - h)", data)._spec.design.kinds) == {"x"}
    data["h"] = [f"h{k % 5000}" for k in range(6300)]
    with pytest.warns(FormulaWarning, match="'h' has a different label in most rows"):
        assert columns("y ~ . - g", data) == {"x"}


def test_wide_tables():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 10_000))).add_prefix("x")
    with pytest.raises(SizeError, match="9,999 columns"):
        cdewlr.cde("x0 ~ .", data)
    assert len(columns("x0 ~ .", data.iloc[:, :520])) == 519
    less = " - ".join(data.columns[2:1200])
    assert columns(f"x0 ~ . - {less}", data.iloc[:, :1200]) == {"x1"}


@pytest.mark.parametrize(
    "form",
    ["{} kg", "{}cm", "{}.5 °C", "{} m2", "{} km/h", "¥{}", "USD {}", "R$ {},50", "'{}", '="{}"'],
)
@pytest.mark.parametrize("formula", ["y ~ .", "y ~ x + g"])
def test_numbers_with_a_unit_or_mark_are_refused(form, formula):
    data = table().assign(x=lambda d: (20 * d.x).astype(int).map(form.format))
    with pytest.raises(DataError, match=r"'x' holds numbers as text.*units.*write C\(x\)"):
        cdewlr.cde(formula, data)


@pytest.mark.parametrize(
    "form", ["%B %d, %Y", "%d %b %Y", "%a, %d %b %Y %H:%M", "%b-%y", "%B %Y", "%Y-%m", "%m/%Y"]
)
def test_dates_written_out_are_not_labels(form):
    days = pd.date_range("2023-01-01", periods=12, freq="31D").strftime(form)
    data = table().assign(when=np.tile(days, 10))
    with pytest.warns(FormulaWarning, match="'when' holds dates"):
        assert "when" not in columns("y ~ .", data)
    with pytest.raises(DataError, match="'when' holds dates as text"):
        cdewlr.cde("y ~ when", data)
    assert "when" in columns("y ~ .", data.astype({"when": "category"}))


@pytest.mark.parametrize(
    "labels",
    [
        [f"g{k:02d}" for k in range(10)],
        ["1st", "2nd", "3rd", *(f"{k}th" for k in range(4, 11))],
        [f"{k}th grade" for k in range(4, 14)],
        [f"Site {k}" for k in range(10)],
        [f"{k}{c}" for k in range(5) for c in "AB"],
        [f"{k}0-{k}9" for k in range(10)],
        [f"{2000 + k}-{k + 1:02d}" for k in range(10)],
        [f"{2020 + k // 4}Q{k % 4 + 1}" for k in range(10)],
        ["Jan", "Feb", "Mar", "Apr", "May", "June"],
        ["10 mg", "20 mg", "40 mg"],
        list(pd.period_range("2020-01", periods=10, freq="M")),
    ],
)
def test_real_labels_pass_in_silence(labels):
    data = table().assign(g=labels * (120 // len(labels)))
    assert "g" in columns("y ~ .", data) & columns("y ~ x + g", data)
