"""Dask fits, on worker processes and from Parquet, against fits in memory."""

import io
import os

import cloudpickle
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from helpers import LINE, NORMAL, POSITIVE
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cdewlr
from cdewlr._data.dask import DaskPartitions
from cdewlr._likelihood.likelihood import KernelLikelihood
from cdewlr._runtime.partitions import Local
from cdewlr._runtime.variables import Variable
from cdewlr.exceptions import DataError, UnsupportedError

pytestmark = pytest.mark.xdist_group("cluster")


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with LocalCluster(dashboard_address=None, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def frames(client, tmp_path_factory):
    """The same rows twice. One partition is empty, and only the last has the level "a"."""
    rng, n = np.random.default_rng(0), 24_000
    data = cdewlr.datasets.simulate_model_i(n, rng=0)
    data["g"] = np.where(np.arange(n) >= n - 40, "a", rng.choice(["b", "c"], n))
    data["w"], data["id"] = rng.integers(0, 4, n), rng.integers(0, 300, n)
    data["seen"], data["k"] = rng.random(n) < 0.8, rng.poisson(1 + data.x)
    data["x"] = data.x.mask(np.arange(n) % 50 == 0)
    folder = tmp_path_factory.mktemp("parquet")
    for k, (a, b) in enumerate([(0, 9000), (9000, 9000), (9000, 20_000), (20_000, n)]):
        data.iloc[a:b].to_parquet(folder / f"part{k}.parquet", index=True)
    return data, dd.read_parquet(folder)


def assert_same(remote, local):
    pd.testing.assert_index_equal(remote.params.index, local.params.index)
    assert (np.abs(remote.params - local.params) < 1e-8 * (local.params.abs() + local.bse)).all()
    assert_allclose([*remote.bse, remote.llf], [*local.bse, local.llf], rtol=1e-8)
    assert remote.summary().as_text() == local.summary().as_text()


@pytest.mark.parametrize(
    "formula, model, fit",
    [
        ("y ~ y * (bs(x, df=4) + g) + center(y):standardize(x)", {}, {"cov_type": "HC1"}),
        (
            "y ~ y + x:y",
            {"freq_weights": "w", "support": POSITIVE},
            {"cov_type": "cluster", "cov_kwds": {"groups": "id"}},
        ),
        ("y ~ s(y, k=8) * (s(x, k=5) + g)", {"sampling_weights": "w"}, {}),
        (NORMAL, {"event": "seen", "transform": "log", "truncated": (1e-9, 50)}, {}),
        ("k ~ k + I(x * k) + offset(-gammaln(k + 1))", {"support": "counts"}, {}),
    ],
)
def test_equal_to_the_fit_in_memory(frames, formula, model, fit):
    local, remote = (
        cdewlr.cde(formula, d, **model).fit("newton", progress=False, **fit) for d in frames
    )
    assert_same(remote, local)


def test_after_the_fit(frames):
    data, lazy = frames
    local, remote = (
        cdewlr.cde("y ~ y * (x + g)", d, support=POSITIVE).fit("newton") for d in frames
    )
    for keywords in ({}, {"which": "quantile", "q": [0.1, 0.9]}, {"which": "logpdf"}):
        found = remote.predict(lazy, **keywords)
        assert isinstance(found, dd.Series | dd.DataFrame)
        assert_allclose(found.compute(), local.predict(data, **keywords), rtol=1e-7, atol=1e-8)
    assert remote.fittedvalues.compute().index.equals(data.index)
    assert_allclose(remote.get_margeff().summary_frame(), local.get_margeff().summary_frame(), 1e-5)
    assert_allclose(remote.evaluate(), local.evaluate(), rtol=1e-7)
    file = io.BytesIO()
    remote.save(file)
    assert_allclose(cdewlr.load(io.BytesIO(file.getvalue())).llnull, local.llnull)


def test_a_categorised_frame(frames):
    local, remote = (
        cdewlr.cde("y ~ y * (g + x)", d).fit("newton")
        for d in (frames[0], frames[1].categorize("g"))
    )
    assert_allclose(remote.llf, local.llf, rtol=1e-10)


def test_workers_return_only_small_sums(frames, monkeypatch):
    collect, sizes = DaskPartitions.collect, []

    def measured(self, function):
        found = collect(self, function)
        sizes.extend(len(cloudpickle.dumps(value)) for value in found)
        return found

    monkeypatch.setattr(DaskPartitions, "collect", measured)
    cdewlr.cde("y ~ y * (x + g)", frames[1]).fit(cov_type="HC0")
    assert 0 < max(sizes) < 40_000  # one column of a partition is twice that


def test_a_worker_lost_during_the_fit(frames, client, tmp_path):
    data, lazy = frames
    armed, marker = tmp_path / "armed", tmp_path / "lost"

    def fragile(y):
        from distributed import get_worker

        try:
            get_worker()
            if armed.exists():
                marker.touch(exist_ok=False)
                os._exit(1)
        except (ValueError, FileExistsError):
            pass
        return y

    formula = "y ~ y + x:fragile(y)"
    model = cdewlr.cde(formula, lazy)
    evaluate = KernelLikelihood.evaluate

    def arming(self, phi):
        found = evaluate(self, phi)
        armed.touch()
        return found

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(KernelLikelihood, "evaluate", arming)
        remote = model.fit(progress=False)
    assert marker.exists()
    assert_same(remote, cdewlr.cde(formula, data).fit("newton"))
    client.wait_for_workers(2)


def test_what_cannot_work_says_so(frames):
    data, lazy = frames
    model = cdewlr.cde("y ~ y + x:y", lazy)
    results = model.fit()
    for call in (
        model.stacked,
        lambda: model.fit("wlr"),
        lambda: model.fit(cov_type="HAC", cov_kwds={"maxlags": 2}),
        lambda: model.score_obs(results.params),
        lambda: cdewlr.cde(NORMAL, lazy, support=LINE, freq_weights=data.w),
        lambda: cdewlr.cde("y ~ y + cr(x, df=4):y", lazy),
        lambda: results.get_prediction(lazy),
        results.bootstrap,
        results.get_residuals,
    ):
        with pytest.raises(UnsupportedError, match="Dask"):
            call()
    with pytest.raises(DataError, match="no column 'z'"):
        cdewlr.cde("y ~ y + z:y", lazy)


@given(st.lists(st.floats(-1e9, 1e9), min_size=4, max_size=60), st.integers(0, 99))
def test_quantiles_from_histograms_are_exact(values, seed):
    values, weights = np.array(values), np.random.default_rng(seed).integers(1, 4, len(values))
    variable = Variable(Local.of([(values[:2], weights[:2]), (values[2:], weights[2:])]))
    repeated = np.sort(np.repeat(values, weights))
    assert np.array_equal(variable._narrow(np.arange(len(repeated), dtype=float)), repeated)
