"""Large fits, threads, progress, interruption and imports."""

import _thread
import ast
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl
from helpers import POSITIVE, gamma_glm
from numpy.testing import assert_allclose

import cdewlr
from cdewlr._runtime import jobs

PACKAGE = Path(cdewlr.__file__).parent


@pytest.fixture(scope="module")
def large():
    return cdewlr.datasets.simulate_model_i(150_000, rng=0)


def test_many_blocks_and_threads(large):
    model = cdewlr.cde("y ~ y + x:y", large, support=POSITIVE)
    before = threadpoolctl.threadpool_info()
    one, two = (model.fit(cov_type="HC0", n_jobs=k) for k in (1, 2))
    assert one.params.equals(two.params) and one.bse.equals(two.bse) and one.llf == two.llf
    assert threadpoolctl.threadpool_info() == before
    glm = gamma_glm(large, cov_type="HC0")
    assert_allclose([one.params, one.bse], [-glm.params, glm.bse], rtol=1e-7)
    assert_allclose(one.predict(large, "quantile", q=0.9), glm.fittedvalues * np.log(10), rtol=1e-7)


@pytest.mark.parametrize("levels", [4, 80])
def test_equal_rows_are_merged_and_rare_levels_kept(large, levels):
    data = large.assign(g=(large.x * levels).astype(int))
    data.loc[[5, 100_001], "g"] = -1
    model = cdewlr.cde("y ~ C(g):y + np.log(y)", data, support=POSITIVE)
    shares = model._spec.likelihood(model._sample).contributions
    assert shares.total(lambda share: len(share.normalizers)) == levels + 1
    results = model.fit()
    assert_allclose(
        results.predict({"g": range(-1, levels)}), data.groupby("g").y.mean(), rtol=1e-7
    )
    shape, rate = results.params.iloc[-1] + 1, -results.params.to_numpy()[:-1]
    assert_allclose(
        -np.diag(model.hessian(results.params))[:-1],
        data.groupby("g").size() * shape / rate**2,
        rtol=1e-6,
    )


def test_progress(exponential, capsys, monkeypatch):
    model = cdewlr.cde("y ~ y + x:y", exponential)
    monkeypatch.setattr(jobs, "QUIET_SECONDS", 1e9)
    results = model.fit("newton")
    monkeypatch.setattr(jobs, "QUIET_SECONDS", 0)
    model.fit("newton", progress=False)
    assert capsys.readouterr() == ("", "")
    model.fit("newton")
    assert "Fitting" in capsys.readouterr().err
    results.bootstrap(5, rng=0)
    assert "/5" in capsys.readouterr().err


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_an_interrupt_leaves_the_model_usable(large, n_jobs):
    fuse = []

    def burning(x):
        if fuse and fuse.pop():
            _thread.interrupt_main()
        return x

    model = cdewlr.cde("y ~ y + burning(x):y", large)
    expected, before = model.fit().params, threadpoolctl.threadpool_info()
    fuse += [True, False]
    with pytest.raises(KeyboardInterrupt):
        model.fit(n_jobs=n_jobs)
    assert threadpoolctl.threadpool_info() == before and model.fit().params.equals(expected)


def test_import_loads_nothing_optional():
    optional = {"matplotlib", "sklearn", "dask", "distributed", "joblib"}
    script = f"import sys, cdewlr; print({optional} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_the_demonstration_runs_anywhere(tmp_path):
    shown = subprocess.check_output([sys.executable, "-m", "cdewlr"], cwd=tmp_path, text=True)
    assert "np.log(income):foodexp" in shown and "Quantiles" in shown


LAYERS = [
    "_typing", "exceptions", "_checks", "_runtime", "_data", "_likelihood", "_response", "_solvers",
    "_smooths", "_formula", "_distribution", "_regression", "_families", "_models",
    "_building", "_fitting", "_covariance", "_choosing", "_inference", "_checking", "_storage",
    "_reporting",
    "results", "model", "ipp", "selection", "datasets", "_integrations", "__init__", "__main__",
]  # fmt: skip


def imported(tree):
    """Every module that a file imports, at its top or inside a function."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def against_the_flow(layer, source):
    names = [name.split(".") + ["__init__"] for name in imported(ast.parse(source))]
    used = {name[1] for name in names if name[0] == "cdewlr"}
    found = {name for name in used if LAYERS.index(name) > LAYERS.index(layer)}
    if LAYERS.index(layer) < LAYERS.index("_formula"):
        found |= {name[0] for name in names} & {"patsy"}
    return found


def test_imports_run_one_way():
    for file in PACKAGE.rglob("*.py"):
        layer = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        assert not against_the_flow(layer, file.read_text(encoding="utf-8")), file


@pytest.mark.parametrize(
    "line", ["from cdewlr.model import cde", "from cdewlr import model", "import cdewlr.model"]
)
def test_a_nested_import_is_noticed(line):
    assert against_the_flow("results", f"def load():\n    {line}") == {"model"}
