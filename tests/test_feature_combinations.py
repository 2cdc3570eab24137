"""Every pair of features works through the whole interface, or refuses by name."""

import io
import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import fact
from matplotlib import pyplot
from numpy.testing import assert_allclose

import cdewlr
from cdewlr.exceptions import IntegrationWarning, UnsupportedError

FEATURES = {
    "smooth": {"formula": "y ~ s(y, k=8) * s(x, k=5)"},
    "regression": {"formula": "y ~ x"},
    "atoms": {"atoms": [3.0]},
    "dense": {"extra": " + np.cos(y * x / 9)"},
    "log": {"transform": "log"},
    "logistic": {"transform": "logistic"},
    "freq": {"freq_weights": "w"},
    "sampling": {"sampling_weights": "w"},
    "event": {"event": "seen"},
    "interval": {"censored": ("low", "high")},
    "truncated": {"truncated": (1, "top")},
    "discrete": {"support": cdewlr.Discrete(range(1, 31))},
    "grid": {"quadrature": "grid", "n_points": 400},
    "cluster": {"fit": {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}},
    "lcc": {"fit": {"method": "lcc", "rng": 0}},
    "ridge": {"fit": {"alpha": 1e-3, "L1_wt": 0.5}},
}
WINDOWS = ("event", "interval", "truncated")
REFUSED = [
    {"freq", "sampling"},
    {"event", "interval"},
    {"smooth", "ridge"},
    {"regression", "ridge"},
    {"atoms", "discrete"},
    *({"grid", other} for other in (*WINDOWS, "discrete", "regression", "atoms")),
    *({"lcc", other} for other in (*WINDOWS, "smooth", "regression")),
]
NAMED = dict.fromkeys(WINDOWS, "[Cc]ensor") | {name: name for name in ("freq", "grid", "lcc")}
NAMED |= {"sampling": "sampling", "smooth": "smooth", "ridge": "penalised", "discrete": "discrete"}
NAMED |= {"regression": "regression", "atoms": "atoms"}
ALTERNATIVES = [
    {"log", "logistic"},
    {"lcc", "ridge"},
    {"regression", "smooth"},
    {"regression", "dense"},
]
PAIRS = [pair for pair in itertools.combinations(FEATURES, 2) if set(pair) not in ALTERNATIVES]


def frame(whole_numbers, atoms):
    rng, n = np.random.default_rng(0), 120
    x = rng.random(n)
    y = np.exp(2 + 0.5 * x + 0.25 * rng.normal(size=n))
    y = np.round(y) if whole_numbers else y
    width, on_atom = rng.choice([0, 2], n), atoms & (np.arange(n) % 30 == 0)
    y[on_atom], width[on_atom] = 3, 0
    columns = {"x": x, "y": y, "low": y - width, "high": y + width, "top": y + 9}
    others = {"w": rng.integers(1, 4, n), "seen": rng.random(n) < 0.8, "id": np.arange(n) // 2}
    return pd.DataFrame(columns | others)


def fit(pair, data):
    keywords, options = {}, {}
    for name in pair:
        keywords |= FEATURES[name]
        options |= keywords.pop("fit", {})
    formula = keywords.pop("formula", "y ~ y + I(y**2) + x:y") + keywords.pop("extra", "")
    model = cdewlr.cde(formula, data, **keywords)
    return (
        model.fit_regularized(**options)
        if "alpha" in options
        else model.fit(**{"method": "newton", **options})
    )


@pytest.mark.parametrize("pair", PAIRS, ids="-".join)
def test_pair(pair, recwarn):
    data = frame("discrete" in pair, "atoms" in pair)
    if set(pair) in REFUSED:
        with pytest.raises(UnsupportedError, match="|".join(NAMED[name] for name in pair)):
            fit(pair, data)
        return
    results, new = fit(pair, data), {"x": [0.2, 0.8]}
    assert results.converged and fact(results, "Converged") == "True"
    if not {"grid", "regression"} & set(
        pair
    ):  # prediction integrates by another route, so this checks both
        assert_allclose(-results.evaluate()["log_score"] * results.nobs, results.llf, rtol=1e-6)
    band = results.get_prediction(new, "quantile", q=0.5).summary_frame()
    assert_allclose(band.predicted, np.exp(2 + 0.5 * np.array(new["x"])), rtol=0.15)
    assert (band.ci_lower <= band.predicted).all() and (band.predicted <= band.ci_upper).all()
    assert 2 < results.get_margeff().margeff["x"] < 9
    later, earlier = (
        results.get_prediction(data.assign(x=x), marginal=True, clip=(0, 10), given=(5, 14))
        for x in (0.8, 0.2)
    )
    assert 0 < (later - earlier).conf_int()[0, 0] < 2
    residuals = results.resid_quantile
    assert abs(residuals.mean()) < 0.25 and 0.75 < residuals.std() < 1.25
    file = io.BytesIO()
    results.save(file)
    assert cdewlr.load(io.BytesIO(file.getvalue())).predict(new).equals(results.predict(new))
    if "discrete" in pair or "event" in pair:
        pyplot.close(results.plot_density(new, y=[8, 9, 10]))
    assert all(w.category is IntegrationWarning and "grid" in pair for w in recwarn)
