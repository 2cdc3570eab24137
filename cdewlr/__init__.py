"""Conditional density estimation by weighted logistic regression, in the style of statsmodels."""

from importlib import metadata as _metadata
from typing import Any as _Any

from cdewlr import datasets, exceptions
from cdewlr._distribution.frozen import ConditionalDistribution
from cdewlr._reporting.comparison import side_by_side
from cdewlr._reporting.effects import MarginalEffects
from cdewlr._reporting.predictions import PredictionResults
from cdewlr._reporting.rendering import Summary
from cdewlr._response.supports import Discrete
from cdewlr._response.transforms import Logistic
from cdewlr.ipp import IPPModel, IPPResults
from cdewlr.model import CDEModel, StackedData, cde
from cdewlr.results import CDEResults
from cdewlr.selection import cross_validate

load = CDEResults.load

# Pickles name these by their public address, which will not move.
Discrete.__module__ = Logistic.__module__ = "cdewlr"

# CDERegressor is left out, so that ``import *`` does not need scikit-learn.
__all__ = [
    "CDEModel",
    "CDEResults",
    "ConditionalDistribution",
    "Discrete",
    "IPPModel",
    "IPPResults",
    "Logistic",
    "MarginalEffects",
    "PredictionResults",
    "StackedData",
    "Summary",
    "cde",
    "cross_validate",
    "datasets",
    "exceptions",
    "load",
    "side_by_side",
]


def __getattr__(name: str) -> _Any:
    if name == "CDERegressor":
        from cdewlr._integrations.sklearn import CDERegressor

        return CDERegressor
    if name == "__version__":
        return _metadata.version("cdewlr")
    raise AttributeError(f"module 'cdewlr' has no attribute {name!r}")
