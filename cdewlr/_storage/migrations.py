"""Upgrades from each older format to the next.

A migration sees plain records and their arrays. It uses no method and no constant from the rest of
the package, because those may change, and the numbers that an old file stands for may not.
"""

from __future__ import annotations

import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from cdewlr._response.supports import Discrete
from cdewlr._response.transforms import Logistic
from cdewlr._storage.model_records import VERSION
from cdewlr._storage.schema import Record
from cdewlr._storage.values import map_records

Content = dict[str, Any]

# Version 1 used class names as tags. Those not listed here became their lower-case selves.
_TAGS_1 = {
    "Course": "convergence",
    "Cubic": "regression spline",
    "Discrete": "finite set",
    "FunctionDesign": "function design",
    "Part": "rows",
    "Piece": "coded factor",
    "Spline": "b-spline",
    "Tensor": "whitened products",
    "TensorProduct": "tensor product",
}
_FIELDS_1 = {
    "Census": {"rows": "n_rows"},
    "Coordinates": {"tensor": "products"},
    "Fit": {"course": "convergence"},
    "Smooth": {"kinds": "components"},
}


def _smooth_from_1(fields: Content, in_response: bool) -> Record:
    """Version 1 had one kind of smooth, and kept the constants of its tails in the code."""
    if np.isinf(fields["fade"]):
        del fields["fade"]
        return Record("continued spline", fields | {"tail_length": 0.3})
    if not in_response:
        return Record("levelling spline", fields)
    tail = {"tail_length": min(fields["fade"], 0.15), "tail_weight": 2.0}
    return Record("response spline", fields | tail)


def _record_from_1(record: Record) -> Record:
    renamed = _FIELDS_1.get(record.tag, {})
    tag = _TAGS_1.get(record.tag, record.tag.lower())
    fields = {renamed.get(name, name): value for name, value in record.fields.items()}
    if tag == "points" and fields.pop("endless"):
        tag = "count nodes"
    elif tag == "factor" and fields["smooth"] is not None:
        in_response = fields["expression"].fields["uses_response"]
        fields["smooth"] = _smooth_from_1(fields["smooth"].fields, in_response)
    elif tag == "fit":  # its structure had been rewritten to hold the fit's own coordinates
        fields["coordinates"] = fields["structure"].fields["coordinates"]
    return Record(tag, fields)


def _from_1(kind: str, content: Content) -> Content:
    content = map_records(_record_from_1, content)
    if kind != "Poisson process":
        return content
    fit = {name: content[name] for name in ("params", "root")} | content["facts"]
    return {
        "design": content["design"],
        "fit": Record("process fit", fit | {"convergence": content["course"]}),
        "points": content["points"] and Record("locations", content["points"]),
    }


_MIGRATIONS: dict[int, Callable[[str, Content], Content]] = {1: _from_1}


def upgrade(version: int, kind: str, content: Content) -> Content:
    for older in range(version, VERSION):
        content = _MIGRATIONS[older](kind, content)
    return content


def _keep_old_addresses() -> None:
    """A pickled ``CDERegressor`` names the modules that its arguments' classes were then in."""
    moved: dict[str, dict[str, type]] = {
        "": {},
        ".supports": {"Discrete": Discrete},
        ".transforms": {"Logistic": Logistic},
    }
    for suffix, classes in moved.items():
        module = types.ModuleType(f"cdewlr._numerics{suffix}")
        vars(module).update(classes, __path__=[])
        sys.modules[module.__name__] = module


_keep_old_addresses()
