"""Save the files for the current format version, with what they must go on giving.

Run ``python -m saved.make`` in ``tests``. It adds files for new cases, and replaces none.
"""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import cdewlr
from cdewlr._storage.schema import VERSION

NEW = {"x": [0.3, 0.8], "g": ["b", "a"], "z": [0.3, 0.1]}
FAR = [1e-6, 0.01, 1.0, 6.0, 9.0, 40.0, 1e3]


def observe(results):
    """Numbers that between them depend on everything in a file."""
    found = {"params": results.params, "bse": results.bse, "predict": results.predict(NEW)}
    found["criteria"] = [results.llf, results.aic, results.nobs]
    if isinstance(results, cdewlr.CDEResults):
        found["band"] = results.get_prediction(NEW, "cdf", y=1).summary_frame()
        found["tests"] = results.wald_test_terms().table
        if np.isfinite(results.llf_marginal) and results._fit.effects is not None:
            found["components"] = results.variance_components()[["estimate", "ci_upper"]]
            found["new"] = results.get_prediction(NEW, "cdf", y=1, groups="new").summary_frame()
        if results.model._sample is not None:
            if "|" not in results.model.formula:
                found["score"] = results.model.score(results.params * 0.9)
            found["scores"] = results.evaluate()
    return {name: np.ravel(values).tolist() for name, values in found.items()}


def observe_tails(results):
    """Densities far beyond the data, where a smooth's fixed tails take over."""
    far = {"x": [-3.0, 0.5, 4.0], "g": ["a", "b", "c"]}
    logs = results.predict(far if results.model.formula.count("s(x") else NEW, "logpdf", y=FAR)
    return {"tails": np.ravel(logs).tolist()}


def log_logistic(params, x, y):
    """A kernel function, which a saved file refers to by this name."""
    z = (np.log(y) - params[0] - params[1] * x["x"]) * params[2]
    return -z - 2 * np.logaddexp(0, -z) - np.log(y)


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


def more_fits():
    from saved.make import log_logistic  # under its importable name, even when this is a script

    data = cdewlr.datasets.simulate_model_i(120, rng=0).assign(g=["a", "b", "c"] * 40)
    positive = {"support": (0, np.inf)}
    model = cdewlr.CDEModel.from_function(
        log_logistic, data, "y", [-1, 1e-4, 1], covariates=["x"], **positive
    )
    yield "function", model.fit()
    study = data.assign(y=data.y.clip(upper=0.8), seen=data.y < 0.8)
    yield "censored_smooth", cdewlr.cde("y ~ s(y, k=8) * s(x, k=5)", study, event="seen").fit()
    coarse = data.assign(low=np.floor(8 * data.y) / 8, high=np.floor(8 * data.y + 1) / 8)
    model = cdewlr.cde("y ~ y + x:y", coarse, censored=("low", "high"), **positive)
    yield "interval", model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(120) // 4})
    yield "shared_smooth", cdewlr.cde("y ~ s(y, k=8) + x:y", data).fit()
    yield "log_smooth", cdewlr.cde("y ~ s(y, k=8) * s(x, k=5)", data, transform="log").fit()
    yield "warped_smooth", cdewlr.cde("y ~ s(y, k=8) * s(x, k=5)", data).fit()


def regression_fits():
    data = cdewlr.datasets.simulate_model_i(150, rng=0).assign(g=["a", "b", "c"] * 50)
    rng = np.random.default_rng(0)
    x, noise = data.x, rng.standard_t(4, 150)
    data["v"] = np.sin(6 * x) * (data.g == "a") + 2 * (data.g == "b") + 0.2 * noise
    yield "learned_smooth", cdewlr.cde("y ~ s(x) + g", data).fit()
    keywords = {"transform": "log", "scale": "g", "event": data.y < 0.8}
    yield "weibull", cdewlr.cde("y ~ x", data, shape="gumbel", **keywords).fit()
    yield "student", cdewlr.cde("v ~ x * g", data, shape="t", scale="x").fit()
    yield "own_shape", cdewlr.cde("v ~ x + g", data, shape="s(v, k=8)", scale="1").fit()
    yield "cyclic_random", cdewlr.cde("v ~ s(x, period=1) + s(g)", data).fit()
    yield "joint", cdewlr.cde("v ~ s(x, g, k=15)", data, shape="normal", scale="1").fit()
    yield "automatic", cdewlr.cde("v ~ . - y", data).fit()
    yield "random_kernel", cdewlr.cde("v ~ v + I(v**2) + x:v + s(g):v", data).fit()
    many = cdewlr.datasets.simulate_model_i(900, rng=0).assign(g=["a", "b", "c"] * 300)
    many["y"] = np.where(many.g == "a", -1, 1) * rng.gamma(2, size=900) + many.x
    results = cdewlr.cde("y ~ x + g", many).fit()
    results.remove_data()
    yield "drifting", results


def response_fits():
    data = cdewlr.datasets.simulate_model_i(150, rng=0).assign(g=["a", "b", "c"] * 50)
    study = data.assign(y=data.y.clip(upper=1.2), seen=data.y < 1.2)
    yield "tailed_smooth", cdewlr.cde("y ~ s(y, k=8) * s(x, k=5)", study, event="seen").fit()
    zeros = data.assign(y=data.y.where(np.arange(150) % 4 > 0, 0))
    model = cdewlr.cde("y ~ x + g", zeros, atoms=[0])
    yield (
        "hurdle",
        model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(150) // 3}, use_t=True),
    )
    yield "atom_smooth", cdewlr.cde("y ~ s(y, k=8) * x", zeros, atoms=[0], transform="log").fit()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cdewlr.exceptions.SupportWarning)
        yield "pile", cdewlr.cde("y ~ x", zeros).fit()
    yield (
        "long_counts",
        cdewlr.cde("y ~ x", data.assign(y=np.floor(300 * data.y)), support="counts").fit(),
    )
    rating = pd.Categorical.from_codes(np.digitize(data.y, [0.1, 0.4]), [1, 2, 5], ordered=True)
    yield "ordered", cdewlr.cde("y ~ x + g", data.assign(y=rating)).fit()
    held = cdewlr.cde("y ~ s(y, k=6) * s(x, k=5)", data, support=(0, np.inf))
    yield "held_smooth", held.fit(smoothing={"s(y, k=6)": 3.0})
    yield "cut_mass", cdewlr.cde("y ~ s(y, k=6) * x", data, truncated=(0, np.inf)).fit()
    yield (
        "design_effect",
        cdewlr.cde("y ~ s(x)", data.assign(w=1 + data.x), sampling_weights="w").fit(),
    )


def family_fits():
    data = cdewlr.datasets.simulate_model_i(240, rng=1).assign(g=["a", "b", "c"] * 80)
    rng = np.random.default_rng(1)
    shares = data.assign(y=np.clip(0.5 * data.x + rng.normal(0.3, 0.3, 240), 0, 1))
    yield "two_atoms", cdewlr.cde("y ~ s(x, k=5) + g", shares, atoms=[0, 1]).fit()
    yield "bounded", cdewlr.cde("y ~ x", shares.query("0 < y < 1"), support=(0, 1)).fit()
    level = np.arange(240) % 60
    groups = data.assign(g=[chr(97 + k) for k in level], y=data.y * rng.lognormal(size=60)[level])
    groups = groups.replace({"g": {chr(97 + k): f"g{k}" for k in range(3, 60)}})
    yield "many_levels", cdewlr.cde("y ~ x + s(g)", groups).fit()
    zeros = groups.assign(y=groups.y.where(rng.random(240) < 0.4 + 0.5 * (level % 2), 0))
    keywords = {"shape": "normal", "scale": "1", "transform": "log"}
    yield "hurdle_groups", cdewlr.cde("y ~ x + s(g)", zeros, atoms=[0], **keywords).fit()
    yield "lasso_hurdle", cdewlr.cde("y ~ x", zeros, atoms=[0], **keywords).fit_regularized(0.01)
    late = cdewlr.cde("y ~ x + g", data.query("y > 0.05"), truncated=(0.05, None), **keywords)
    yield "late_entry", late.fit().bootstrap(10, rng=0)


def link_fits():
    data = cdewlr.datasets.simulate_model_i(240, rng=2).assign(g=["a", "b", "c"] * 80)
    rng = np.random.default_rng(2)
    claims = rng.poisson(3 * data.x * (1 + (data.g == "a")))
    counts, paid = data.assign(y=claims), data.assign(y=rng.gamma(2 * claims))
    yield "link_counts", cdewlr.cde("y ~ g", counts, exposure="x").fit()
    yield "link_atom", cdewlr.cde("y ~ s(g)", paid, exposure="x", atoms=[0]).fit()
    yield "link_gamma", cdewlr.cde("y ~ x + g", data, shape="gamma").fit()
    shares = data.assign(y=data.y / (1 + data.y))
    yield "link_share", cdewlr.cde("y ~ x + g", shares, link="logit").fit()


def transformation_fits():
    data = cdewlr.datasets.simulate_model_i(240, rng=2).assign(g=["a", "b", "c"] * 80)
    study = data.assign(y=data.y.clip(upper=1.2).round(2), seen=data.y < 1.2)
    cox = {"transform": "spline", "shape": "gumbel", "scale": "1"}
    yield "hazards", cdewlr.cde("y ~ x + g", study, event="seen", **cox).fit()
    yield "chosen_transform", cdewlr.cde("y ~ s(x, k=5)", data, transform="spline").fit()
    rating = pd.Categorical.from_codes(np.digitize(data.y, [0.1, 0.4]), [1, 2, 5], ordered=True)
    yield "cumulative", cdewlr.cde("y ~ x", data.assign(y=rating), shape="t", scale="g").fit()
    shares = data.assign(y=data.y / (1 + data.y))
    yield "logit", cdewlr.cde("y ~ x", shares, transform="logit").fit()
    rng, many = np.random.default_rng(0), pd.concat([data] * 6, ignore_index=True)
    many["y"] = 2 * rng.random(len(many)) ** np.where(many.g == "a", 0.6, 1.1)
    results = cdewlr.cde("y ~ g", many).fit()
    assert "Corrected" in results.summary().as_text()
    results.remove_data()
    yield "corrected", results


def table_fits():
    data = cdewlr.datasets.simulate_model_i(150, rng=3).assign(g=["a", "b", "c"] * 50)
    gappy = data.assign(x=data.x.where(np.arange(150) % 7 > 0), g=data.g.replace("c", None))
    yield "trees", cdewlr.cde("y ~ trees(x, g)", gappy).fit()
    yield "indicated", cdewlr.cde("y ~ x + g", gappy, missing="indicate").fit()
    close = data.assign(z=data.x + np.random.default_rng(3).normal(0, 0.02, 150))
    yield "collinear", cdewlr.cde("y ~ x + z", close).fit()


def group_fits():
    data = cdewlr.datasets.simulate_model_i(240, rng=4).assign(g=list("abcdefghijkl") * 20)
    rng, level = np.random.default_rng(4), np.arange(240) % 12
    data["y"] *= rng.lognormal(size=12)[level] * rng.lognormal(size=12)[level] ** data.x
    yield "random_slopes", cdewlr.cde("y ~ x + (x | g)", data).fit()
    data["z"] = np.where(np.arange(240) < 120, 0.3, 0.1)
    keywords = {"shape": "normal", "scale": "(1 | g)", "transform": "log"}
    yield "nested_groups", cdewlr.cde("y ~ x + (1 | g/z)", data, **keywords).fit()
    counts = data.assign(y=np.floor(np.sqrt(9 * data.y)))
    yield "count_groups", cdewlr.cde("y ~ x + s(g)", counts, support="counts").fit()


def main():
    folder = Path(__file__).parent / f"v{VERSION}"
    folder.mkdir(exist_ok=True)
    listing = folder / "expected.json"
    expected = json.loads(listing.read_text()) if listing.exists() else {}
    for name, results in (
        *fits(),
        *more_fits(),
        *regression_fits(),
        *response_fits(),
        *family_fits(),
        *transformation_fits(),
        *link_fits(),
        *table_fits(),
        *group_fits(),
    ):
        file = folder / f"{name}.{'pickle' if name == 'censored_smooth' else 'cde'}"
        if file.name in expected:
            continue
        if file.suffix == ".pickle":
            file.write_bytes(pickle.dumps(results))
        else:
            results.save(file)
        expected[file.name] = observe(results) | (
            observe_tails(results) if "smooth" in name else {}
        )
    listing.write_text(json.dumps(expected))


if __name__ == "__main__":
    main()
