import os
import sys

import hypothesis
import numpy as np
import pandas as pd
import pytest

import cdewlr

os.environ["MPLBACKEND"] = "Agg"
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=20, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def normal():
    """y is normal about 1 + 2x, with a shift for each level of g."""
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=300), rng.choice(["a", "b", "c"], 300)
    shift = pd.Series(g).map({"a": 0, "b": 1, "c": -0.5}).to_numpy()
    return pd.DataFrame({"x": x, "g": g, "y": 1 + 2 * x + shift + rng.normal(size=300)})


@pytest.fixture
def exponential():
    return cdewlr.datasets.simulate_model_i(500, rng=1)


@pytest.fixture
def faithful():
    return pd.read_csv(os.path.join(os.path.dirname(__file__), "..", "data", "faithful.csv"))
