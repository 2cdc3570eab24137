"""A prediction holds no more memory than its size check allows for."""

import tracemalloc

import numpy as np
import pytest

import cdewlr
from cdewlr.exceptions import SizeError


def test_the_derivatives_are_held_once(normal):
    results = cdewlr.cde("y ~ s(x, k=20)", normal, shape="normal", scale="1").fit()
    rows, grid = normal.sample(3000, replace=True, random_state=0), np.linspace(-3, 5, 300)
    tracemalloc.start()
    results.get_prediction(rows, "pdf", y=grid).summary_frame()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3000 * 300 * (2 * len(results.params) + 16)


def test_too_many_are_refused_even_with_few_coefficients(normal):
    results = cdewlr.cde("y ~ y + I(y**2) + x:y", normal).fit()
    with pytest.raises(SizeError, match="fewer rows or points"):
        results.get_prediction({"x": np.zeros(50_000)}, "pdf", y=np.linspace(0, 1, 1000))
