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
from scipy import linalg

from cdewlr._response.supports import Discrete
from cdewlr._response.transforms import Logistic
from cdewlr._storage.schema import VERSION, Record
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


def _components_from_2(column: Content) -> tuple[int, ...]:
    """Version 2 had them only at the end of a penalty's name, as in s(y):s(x)[linear, wiggly]."""
    known = ["linear", "quadratic", "wiggly", "fine", "random"]
    names = column["penalty"].rstrip("]").rpartition("[")[2].split(", ")
    named = column["penalty"] != column["term"] and set(names) <= set(known)
    return tuple(map(known.index, names)) if named else ()


def _changed(record: Record, **fields: Any) -> Record:
    return Record(record.tag, record.fields | fields)


def _hurdle_structure_from_2(fields: Content) -> Record:
    """Version 2 had the atoms' logit as a kernel, whose coordinates mixed the atoms."""
    body, odds = fields.pop("body").fields, fields.pop("odds").fields
    kernel, count = odds["design"], len(fields["atoms"].fields["values"])
    columns = [column.fields for column in kernel.fields["columns"]]

    def bare(column: Content) -> Record:
        texts = {k: column[k][len("atom[") : -1] for k in ("name", "term", "penalty")}
        texts = {k: text.partition(", ")[2] if count > 1 else text for k, text in texts.items()}
        return Record("column", column | texts | {"b": 0})

    factors = {name: f for name, f in kernel.fields["factors"].items() if name != "the atom"}
    each = (tuple(bare(c) for c in columns if c["b"] == atom) for atom in range(count))
    logits = tuple(_changed(kernel, factors=factors, b_parts=(), columns=own) for own in each)
    design, share = body["design"], body["census"].fields["nobs"] / fields["census"].fields["nobs"]
    own = {"body": design.fields["family"], "atoms": fields["atoms"], "share": share}
    predictors = design.fields["predictors"] + logits
    block = np.array([-1] * len(body["first"]) + [column["b"] for column in columns])
    scale = fields["coordinates"].fields["scale"] * (block == block[:, None])
    fields["design"] = _changed(design, predictors=predictors, family=Record("hurdle", own))
    fields["coordinates"] = _changed(fields["coordinates"], scale=scale)
    fields["first"] = np.append(body["first"], odds["coordinates"].fields["flat"])
    fields["strengths"] = {c["penalty"]: 1.0 for c in columns if c["penalty"]} | body["strengths"]
    return Record("regression structure", fields | {"extent": body["extent"]})


def _record_from_2(record: Record) -> Record:
    """Version 3 gives each regression a family, of which the hurdle is one."""
    tag, fields = record.tag, dict(record.fields)
    if tag in ("fit", "regression fit", "hurdle fit"):
        fields["version"] = 2
    if tag == "column":
        fields["components"] = _components_from_2(fields)
    elif tag == "regression design":
        family = {name: fields.pop(name) for name in ("shape", "transform")}
        fields["predictors"] = fields.pop("location"), fields.pop("scale")
        fields["family"] = Record("location and scale", family)
    elif tag == "regression structure":
        own = {"constraints": fields.pop("pins"), "reference": fields.pop("reference")}
        fields["design"].fields["family"].fields.update(own)
    elif tag == "regression fit":
        own = {name: fields.pop(name) for name in ("taper", "widening")}
        fields["family"] = _changed(fields["structure"].fields["design"].fields["family"], **own)
    elif tag == "hurdle structure":
        return _hurdle_structure_from_2(fields)
    elif tag == "hurdle fit":
        body, odds = fields.pop("body").fields, fields.pop("odds").fields
        scale, family = odds["coordinates"].fields["scale"], fields["structure"].fields["design"]
        fields["family"] = _changed(family.fields["family"], body=body["family"])
        fields["params"] = np.append(body["params"], scale @ odds["phi"])
        fields["jacobian"] = linalg.block_diag(body["jacobian"], scale)
        fields["tilt"] = None if body["tilt"] is None else np.pad(body["tilt"], (0, len(scale)))
        tag = "regression fit"
    return Record(tag, fields)


_MIGRATIONS: dict[int, Callable[[str, Content], Content]] = {
    1: _from_1,
    2: lambda kind, content: map_records(_record_from_2, content),
}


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
