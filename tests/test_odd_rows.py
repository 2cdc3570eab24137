"""An odd row must not send an automatic model astray. Each rule is run both ways."""

import contextlib
import pickle

import numpy as np
import pandas as pd
import pytest

import cdewlr
from cdewlr._choosing import automatic
from cdewlr._regression import automatic_scale, likelihood
from cdewlr._smooths import choice, damper
from cdewlr.exceptions import ExtrapolationWarning

pytestmark = pytest.mark.filterwarnings("ignore::cdewlr.exceptions.CDEWarning")


def test_a_row_that_breaks_a_collinearity(monkeypatch):
    """The spread grows with the little that length and width differ. One width is mistyped."""
    rng = np.random.default_rng(0)
    length, off = rng.uniform(4, 9, 1000), rng.normal(size=1000)
    data = pd.DataFrame({"length": length, "width": length + 0.1 * off})
    data["y"] = rng.normal(length, np.exp(0.5 * off))

    def spreads():
        results = cdewlr.cde("y ~ length + width", data, shape="normal").fit()
        rows = {"length": 5.0, "width": [4.8, 5.0, 5.2, 8.0, 2.0]}
        return pickle.loads(pickle.dumps(results)).predict(rows, "std").to_numpy()

    found = spreads()
    assert found[:3] == pytest.approx(np.exp([-1, 0, 1]), rel=0.2)
    assert found[3] < 20 and found[4] > 1 / 20
    monkeypatch.setattr(damper, "_THIN", 0)
    assert spreads()[3] > 1e4


def with_outlier():
    rng = np.random.default_rng(0)
    x = rng.uniform(4, 5, 2000)
    data = pd.DataFrame({"x": x, "y": rng.normal(0, np.exp(2 * (x - 4.5)))})
    data.loc[0, "x"] = 45
    return data


@pytest.mark.parametrize("term", ["x", "s(x)"])
def test_a_scale_levels_off_short_of_an_outlier(monkeypatch, term):
    def spread():
        results = cdewlr.cde(f"y ~ {term}", with_outlier(), shape="t").fit()
        scale = results._fit.spec.design.covariates(pd.DataFrame({"x": [5.0, 25.0]}))
        return np.exp(scale.eta(results._fit.theta)[1])

    assert spread() == pytest.approx([np.e, np.e], rel=0.6)
    monkeypatch.setattr(choice, "_FAR", 1e3)
    with contextlib.suppress(cdewlr.exceptions.NoMaximumError):
        assert spread() != pytest.approx([np.e, np.e], rel=0.6)


def test_an_outlier_does_not_blur_the_dots_smooths(monkeypatch):
    a, b, noise = np.random.default_rng(0).random((3, 2500))
    truth = np.sin(12 * a * b)
    data = pd.DataFrame({"a": a, "b": b, "y": truth + noise - 0.5})
    data.loc[:1, "a"] = -999, 999

    def error():
        results = cdewlr.cde("y ~ .", data, shape="normal", scale="1").fit()
        return np.std((results.fittedvalues - truth)[2:]), results

    found, results = error()
    assert found < 0.1
    with pytest.warns(ExtrapolationWarning, match="a = 25"):
        results.predict({"a": 25.0, "b": 0.5})
    monkeypatch.setattr(choice, "_FAR", 1e9)
    assert error()[0] > 0.2


def test_single_precision_storage_leaves_a_fit_as_it_is(monkeypatch):
    a, b, noise = np.random.default_rng(0).random((3, 6000))
    data = pd.DataFrame({"a": a, "b": b, "y": np.sin(6 * a * b) + noise})
    model = cdewlr.cde("y ~ s(a, b, k=30)", data, shape="normal", scale="1")
    double = model.fit()
    monkeypatch.setattr(likelihood, "_JOINT_BYTES", 500_000)
    assert 0 < np.abs((model.fit().params - double.params) / double.bse).max() < 1e-3


def test_a_long_tail_is_no_outlier():
    x = np.random.default_rng(0).lognormal(0, 1.5, 20_000)
    sample = cdewlr.cde("y ~ 1", {"y": x}, shape="normal")._rows()
    assert list(choice.without_outliers(sample.response).quantiles[[0, -1]]) == [x.min(), x.max()]


def test_no_kernel_is_tried_on_a_factor_of_many_levels(monkeypatch):
    """It would take several times as long as all the rest."""
    rng, tried = np.random.default_rng(0), []
    g = rng.integers(0, 40, 400)
    data = pd.DataFrame({"g": [f"g{k}" for k in g], "y": rng.normal(8.0 * (g % 2))})

    def build(text, *given):
        tried.append(text)
        raise cdewlr.exceptions.CDEError

    monkeypatch.setattr(automatic.kernel, "build", build)
    cdewlr.cde("y ~ .", data)
    assert not tried
    monkeypatch.setattr(automatic, "_KERNEL_LEVELS", 50)
    cdewlr.cde("y ~ .", data)
    assert tried == ["y ~ s(y) * (g)"]


def test_odd_rows_at_the_end_do_not_blow_up_a_forecast(monkeypatch):
    """The last few days are holidays. The spread after them is at most about their own."""
    rng, t = np.random.default_rng(0), np.arange(700.0)
    data = pd.DataFrame({"t": t, "y": rng.normal(0, np.where(t > 675, 8, 1))})

    def growth():
        results = cdewlr.cde("y ~ t", data, shape="normal").fit()
        last, later = results.predict({"t": [699, 900]}, "std")
        return later / last

    assert growth() < 1.3
    monkeypatch.setattr(automatic_scale, "_FADE", 0.2)
    assert growth() > 5


def test_a_learned_transform_keeps_its_unit_when_one_level_has_most_rows():
    rng = np.random.default_rng(0)
    g = rng.choice(list("abcd"), 1000, p=[0.85, 0.05, 0.05, 0.05])
    data = pd.DataFrame({"g": g, "y": rng.normal(0, np.where(g == "a", 1, 4))})
    results = cdewlr.cde("y ~ g", data, transform="spline", shape="normal").fit()
    log_scale = results._fit.spec.design.covariates(data).eta(results.params.to_numpy())[1]
    assert results.converged and log_scale.mean() == pytest.approx(0, abs=1e-9)
    assert results.predict({"g": ["a", "b"]}, "std").tolist() == pytest.approx([1, 4], rel=0.25)
