"""Dates as covariates, against the same models on days that were counted by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import cdewlr
from cdewlr.exceptions import DataError, ExtrapolationWarning, FormulaWarning

OLS = {"shape": "normal", "scale": "1"}
FORMS = {
    "seconds": lambda dates: dates.astype("datetime64[s]"),
    "objects": lambda dates: dates.dt.date,
    "zoned": lambda dates: dates.dt.tz_localize("Europe/Paris"),
    "durations": lambda dates: dates - pd.Timestamp("1970-01-01"),
}


def table():
    days = 18262 + 4 * np.arange(250)  # from the start of 2020
    y = days / 300 + np.sin(2 * np.pi * days / 365.25) + np.random.default_rng(0).normal(size=250)
    return pd.DataFrame({"date": pd.to_datetime(days, unit="D"), "days": days, "y": y})


@settings(max_examples=8)
@given(
    st.sampled_from(["{}", "s({0}) + s({0}, period=365.25)", "bs({}, df=4)", "center({})"]),
    st.sampled_from(list(FORMS)),
)
def test_a_date_is_its_number_of_days(terms, form):
    data = table().assign(date=lambda d: FORMS[form](d.date))
    ours, same = (cdewlr.cde(f"y ~ {terms.format(x)}", data, **OLS).fit() for x in ("date", "days"))
    assert_allclose(ours.params, same.params, rtol=1e-8)
    assert_allclose(pickle.loads(pickle.dumps(ours)).predict(data), same.fittedvalues, rtol=1e-8)


def test_a_slope_is_per_day_and_gaps_can_be_filled():
    data = table()
    ours = cdewlr.cde("y ~ date", data, **OLS).fit()
    assert_allclose(ours.params[:2], smf.ols("y ~ days", data).fit().params, rtol=1e-6)
    data.loc[::7, ["date", "days"]] = np.nan
    ours, same = (cdewlr.cde(f"y ~ {x}", data, missing="indicate").fit() for x in ("date", "days"))
    assert_allclose(ours.predict(data), same.predict(data), rtol=1e-6)


def test_new_dates():
    data = table()
    results = cdewlr.cde("y ~ s(date) + s(date, period=365.25)", data, **OLS).fit()
    assert results.predict({"date": "2020-01-05"}).item() == pytest.approx(results.fittedvalues[1])
    with pytest.warns(ExtrapolationWarning, match=r"2024-01-01 \(seen: 2020-01-01 to 2022-09-23"):
        results.predict({"date": "2024-01-01"})
    for unclear in (2021, "01/02/2021"):
        with pytest.raises(DataError, match="dates"):
            results.predict({"date": unclear})
    drawn = results.plot_terms().axes[0].lines[0].get_xdata()
    assert drawn[0] == data.date[0]


def test_a_response_cannot_be_a_date():
    with pytest.raises(DataError, match="dates or durations"):
        cdewlr.cde("date ~ y", table())


@pytest.mark.parametrize("form", ["zoned", "durations"])
def test_plots_run_along_a_date(form):
    data = table().assign(date=lambda d: FORMS[form](d.date))
    results = cdewlr.cde("y ~ date", data, **OLS).fit()
    line = smf.ols("y ~ days", data).fit().fittedvalues
    places = data.days if form == "durations" else table().date
    for figure in (results.plot_quantiles(q=[0.5]), results.get_prediction(data[::-1]).plot()):
        x, y = figure.axes[0].lines[0].get_data()
        assert_array_equal(x, places)
        assert_allclose(y, line, rtol=1e-6)
    figure = results.plot_heatmap(at={"date": data.date[[10, 30]]})
    assert figure.axes[0].get_xlim() == pytest.approx(data.days[[10, 30]], abs=1)
    assert len(figure.axes[0].collections[1].get_offsets()) == 21


def test_a_date_beside_other_covariates():
    data = table().assign(x=np.arange(250) % 7, g=["a", "b"] * 125)
    results = cdewlr.cde("y ~ date * g + date:x", data, **OLS).fit()
    by_level, surface = results.plot_terms().axes[2:4]
    assert by_level.get_xlim() == pytest.approx((18262, 19258), abs=60)
    assert len(by_level.get_legend().get_texts()) == 2
    assert {surface.get_xlabel(), surface.get_ylabel()} == {"date", "x"}
    assert "date = 2021-05-11," in results.plot_quantiles("x").axes[0].get_title("left")
    first = results.plot_diagnostics(by="date", bins=2).axes[0].get_title("left")
    assert first.split() == ["date", "from", "2020-01-01", "to", "2021-05-11"]
    with pytest.raises(DataError, match="as dates"):
        results.plot_quantiles("date", at={"date": ("May", "June")})


def test_the_check_finds_a_curve_along_a_date():
    data = table().assign(y=lambda d: d.y + ((d.days - 18760) / 200) ** 2)
    ours, same = (cdewlr.cde(f"y ~ {x}", data, **OLS).fit().check() for x in ("date", "days"))
    assert_allclose(ours.pvalue, same.pvalue, rtol=1e-5)
    assert ours.misfit["date", "curve in the mean"]
    assert ours["where"]["date"].str.match(r"date from 202\d-").all()


def test_the_dot_leaves_a_date_out_until_it_is_named():
    data = table().drop(columns="days").assign(x=np.arange(250) % 7)
    with pytest.warns(FormulaWarning, match="holds dates"):
        assert list(cdewlr.cde("y ~ .", data, **OLS).fit().importance.index) == ["x"]
    assert cdewlr.cde("y ~ . + s(date)", data, **OLS).fit().importance.index[0] == "date"


def test_a_season_does_not_level_off():
    data = table()
    results = cdewlr.cde("y ~ date + s(date, period=365.25)", data, **OLS).fit()
    ahead = data.date.max() + pd.to_timedelta([300, 300 - 365.25], "D")
    rise = -results.predict({"date": ahead}).diff().iloc[1]  # with no warning
    assert rise == pytest.approx(365.25 * results.params["date"])
