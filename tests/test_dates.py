"""Dates as covariates, against the same models on days that were counted by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cdewlr
from cdewlr.exceptions import DataError, ExtrapolationWarning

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
