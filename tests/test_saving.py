"""Saved files, pickles and copies."""

import copy
import dataclasses
import io
import json
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import LINE, NORMAL, fit_normal
from numpy.testing import assert_allclose
from saved.make import NEW, observe, observe_tails
from scipy import special
from test_paper import gaussian

import cdewlr
from cdewlr._smooths import splines
from cdewlr._storage import schema
from cdewlr.exceptions import DataError, StorageError

FORMULA = "y ~ center(y) + I(y**2) + (np.log(x + 9) + bs(x, df=4) + C(g)):y"


def reloaded(results, **keywords):
    file = io.BytesIO()
    results.save(file, **keywords)
    return cdewlr.load(io.BytesIO(file.getvalue()))


SAVED = {
    f"{listing.parent.name}/{name}": expected
    for listing in sorted(Path(__file__).parent.glob("saved/v*/expected*.json"))
    for name, expected in json.loads(listing.read_text()).items()
}


pytestmark = pytest.mark.filterwarnings("ignore::cdewlr.exceptions.ExtrapolationWarning")


def ratings_in_their_labels(results, recorded):
    """The means, CRPS and width that were recorded for the ratings 1, 2 and 5 are wrong: they are
    on the scores 0, 1 and 2. These are worked out from the recorded coefficients instead.
    """
    theta, labels = dict(zip(results.params.index, recorded["params"], strict=True)), [1, 2, 5]

    def chances(rows):
        tilt = [theta["x:y"] * r.x + theta.get(f"g[T.{r.g}]:y", 0) for r in rows.itertuples()]
        baseline = [theta.get(f"C(y)[T.{label}]", 0) for label in labels]
        return special.softmax(baseline + np.outer(tilt, range(3)), axis=1)

    data = cdewlr.datasets.simulate_model_i(150, rng=0).assign(g=["a", "b", "c"] * 50)
    cdf, score = chances(data).cumsum(axis=1), np.digitize(data.y, [0.1, 0.4])
    crps = (cdf[:, :2] - (score[:, None] <= [0, 1])) ** 2 @ np.diff(labels)
    lower, upper = (np.take(labels, (cdf < q).sum(axis=1)) for q in (0.025, 0.975))
    log_score, _, coverage, _ = recorded["scores"]
    scores = [log_score, crps.mean(), coverage, np.mean(upper - lower)]
    return {"predict": chances(pd.DataFrame(NEW)) @ labels, "scores": scores}


def check_saved(name):
    file, expected = Path(__file__).parent / "saved" / name, SAVED[name]
    results = pickle.loads(file.read_bytes()) if name.endswith("pickle") else cdewlr.load(file)
    results = getattr(results, "results_", results)
    for twin in (results, reloaded(results)):
        found = observe(twin) | (observe_tails(twin) if "tails" in expected else {})
        assert found.keys() == expected.keys()
        if name == "v2/ordered.cde":
            expected = expected | ratings_in_their_labels(twin, expected)
        for key, values in found.items():
            assert_allclose(values, expected[key], rtol=1e-6, atol=1e-8, err_msg=key)


@pytest.mark.parametrize("name", SAVED)
def test_every_version_still_opens(name):
    check_saved(name)


def test_a_learned_shapes_quantile_intervals_are_those_that_version_2_gave():
    """They move the quantile's level, as Woodruff's do, and so are not the delta method's."""
    results = cdewlr.load(Path(__file__).parent / "saved/v2/learned_smooth.cde")
    found = results.get_prediction({"x": 0.3, "g": "b"}, "quantile", q=[0.2, 0.9]).conf_int()
    assert_allclose(found, [[0.06589427, 0.15396113], [0.55876586, 1.12968275]], rtol=1e-6)


def test_every_version_has_files():
    assert {name.split("/")[0] for name in SAVED} == {f"v{k + 1}" for k in range(schema.VERSION)}


def test_a_fresh_process_predicts_identically(normal, tmp_path):
    results = fit_normal(normal, FORMULA)
    expected = results.get_prediction(normal, "quantile", q=0.9).summary_frame()
    normal.to_pickle(tmp_path / "data")
    results.save(tmp_path / "whole")
    joblib.dump(results, tmp_path / "joblib")
    llnull = results.llnull
    results.remove_data()
    results.save(tmp_path / "light")
    script = """
import cdewlr, joblib, pandas as pd
fits = [cdewlr.CDEResults.load("whole"), cdewlr.load("light"), joblib.load("joblib")]
bands = [fit.get_prediction(pd.read_pickle("data"), "quantile", q=0.9) for fit in fits]
pd.to_pickle([band.summary_frame() for band in bands], "out")
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    for found in pd.read_pickle(tmp_path / "out"):
        pd.testing.assert_frame_equal(found, expected, check_exact=True)
    light = cdewlr.load(tmp_path / "light")
    assert light.llnull == llnull and light.summary().as_text() == results.summary().as_text()
    with pytest.raises(DataError, match="removed"):
        light.get_margeff()


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"r{k}" for k in range(300)], name="id"),
        pd.date_range("2020", periods=300, tz="Europe/Brussels"),
        pd.period_range("2000", periods=300, freq="M"),
        pd.interval_range(0, 300),
        pd.CategoricalIndex(list("xyz") * 100),
        pd.MultiIndex.from_product([range(100), list("abc")], names=["i", None]),
    ],
)
def test_the_training_rows_come_back(normal, index):
    results = fit_normal(normal.astype({"g": "category"}).set_axis(index), FORMULA)
    for twin in (reloaded(results), pickle.loads(pickle.dumps(results)), copy.deepcopy(results)):
        pd.testing.assert_series_equal(twin.fittedvalues, results.fittedvalues, check_freq=False)
        assert_allclose(twin.model.fit("newton").params, results.params)
    assert pickle.loads(pickle.dumps(results.model)).loglike(results.params) == pytest.approx(
        results.llf
    )


def test_functions(normal, tmp_path):
    results = fit_normal(normal, "y ~ y + f(y) + x:y", eval_env={"f": lambda v: v**2})
    for attempt in (lambda: results.save(tmp_path / "a"), lambda: pickle.dumps(results)):
        with pytest.raises(StorageError, match="lambda.*module"):
            attempt()
    assert not list(tmp_path.iterdir())
    twin = copy.deepcopy(results)
    twin.remove_data()
    assert_allclose(twin.predict(normal), results.fittedvalues)
    imported = cdewlr.CDEModel.from_function(
        gaussian, normal[:50], "y", [1, 2, 1], support=LINE
    ).fit()
    assert (
        reloaded(imported, remove_data=True)
        .predict(normal[:3])
        .equals(imported.predict(normal[:3]))
    )


def test_damaged_and_newer_files(normal, tmp_path):
    path = tmp_path / "fit"
    fit_normal(normal).save(path)
    data = path.read_bytes()
    flipped = data[:500] + bytes([data[500] ^ 1]) + data[501:]
    for damaged in (b"", data[:-40], flipped, pickle.dumps(np.ones(3))):
        with pytest.raises(StorageError, match="damaged"):
            cdewlr.load(io.BytesIO(damaged))
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("results.json", json.dumps({"format": "cdewlr", "version": 99}))
    with pytest.raises(StorageError, match="version 99.*Upgrade"):
        cdewlr.load(path)


def test_a_failed_save_keeps_the_old_file(normal, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("no space left")

    fit_normal(normal).save(tmp_path / "fit")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        fit_normal(normal, FORMULA).save(tmp_path / "fit")
    assert os.listdir(tmp_path) == ["fit"] and cdewlr.load(tmp_path / "fit").model.formula == NORMAL


def test_the_schema_lists_every_field():
    for tag, (kind, _) in schema.RECORDS.items():
        fields = {field.name for field in dataclasses.fields(kind)}
        assert set(schema.attributes(tag).values()) == fields, tag


@pytest.mark.parametrize("name", [name for name in SAVED if "smooth" in name])
def test_a_file_does_not_depend_on_tuning_constants(name, monkeypatch):
    for constant, value in vars(splines).items():
        if constant.isupper() and isinstance(value, float):
            monkeypatch.setattr(splines, constant, value / 3)
    check_saved(name)


def test_a_record_from_a_later_release_asks_for_an_upgrade(normal):
    saved, changed = io.BytesIO(), io.BytesIO()
    fit_normal(normal).save(saved)
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(changed, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b'"aliased"', b'"novelty"'))
    with pytest.raises(StorageError, match="newer.*Upgrade"):
        cdewlr.load(io.BytesIO(changed.getvalue()))
