"""Save the files for the current format version, with what they must go on giving.

Run once for each new version. Never regenerate an older one.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd

import cdewlr
from cdewlr._reporting.storage import VERSION

NEW = {"x": [0.3, 0.8], "g": ["b", "a"]}


def observe(results):
    """Numbers that between them depend on everything in a file."""
    found = {"params": results.params, "bse": results.bse, "predict": results.predict(NEW)}
    found["criteria"] = [results.llf, results.aic, results.nobs]
    if isinstance(results, cdewlr.CDEResults):
        found["band"] = results.get_prediction(NEW, "cdf", y=1).summary_frame()
        found["tests"] = results.wald_test_terms().table
        if results.model._sample is not None:
            found["score"] = results.model.score(results.params * 0.9)
            found["scores"] = results.evaluate()
    return {name: np.ravel(values).tolist() for name, values in found.items()}


def fits():
    data = cdewlr.datasets.simulate_model_i(120, rng=0).assign(
        g=["a", "b", "c"] * 40, w=[1, 2] * 60
    )
    terms = "np.log(y) + y * (bs(x, df=3) + C(g)) + center(x):I(y**2)"
    yield "formula", cdewlr.cde(f"y ~ {terms}", data, freq_weights="w").fit(cov_type="HC0")
    tied = data.assign(y=data.y.round(1))
    yield "smooth", cdewlr.cde("y ~ s(y, k=8) * (s(x, k=5) + g)", tied).fit()
    keywords = {"transform": "log", "event": data.y < 1, "truncated": (1e-4, np.inf)}
    terms = "y + I(y**2) + te(cr(x, df=3), constraints='center'):y"
    yield "censored", cdewlr.cde(f"y ~ {terms}", data, **keywords).fit().bootstrap(10, rng=0)
    counts = data.assign(y=np.ceil(3 * data.y).clip(upper=6))
    model = cdewlr.cde("y ~ y + I(x * y) + offset(-gammaln(y + 1))", counts, support="counts")
    yield "counts", model.fit_regularized(0.01, 0.5)
    results = cdewlr.cde("y ~ y + x:y", counts, support=cdewlr.Discrete(range(7))).fit()
    results.remove_data()
    yield "discrete", results
    yield "logistic", cdewlr.cde("y ~ y + I(y**2) + x:y", data, transform="logistic").fit()
    background = pd.DataFrame({"x": np.linspace(0, 1, 50), "g": ["a", "b"] * 25})
    yield "process", cdewlr.IPPModel("~ x + g", data.query("g < 'c' and y > 0.2"), background).fit()


if __name__ == "__main__":
    folder = Path(__file__).parent / f"v{VERSION}"
    folder.mkdir()
    expected = {}
    for name, results in fits():
        results.save(folder / f"{name}.cde")
        expected[f"{name}.cde"] = observe(results)
        if name == "formula":
            (folder / "formula.pickle").write_bytes(pickle.dumps(results))
            expected["formula.pickle"] = observe(results)
    (folder / "expected.json").write_text(json.dumps(expected))
