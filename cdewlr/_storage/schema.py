"""The records of the saved format: for each, a tag and the names of its fields.

Tags and field names are the format, and never change. The classes are free to: if an attribute is
renamed, write its field as ``stored=attribute``. A new tag needs no new version, nor does a new
field whose default means what older files meant. Anything else needs a version and a migration.
A family's record has its class's tag, and its dataclass fields as they are named.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

from cdewlr._data import gaps, roles, rows
from cdewlr._distribution import training_range
from cdewlr._families import adjacent, hurdle  # noqa: F401 (each gives its tag)
from cdewlr._families.location_scale import (
    constraints,
    kernel_shape,
    learned_shape,
    placement,
    shapes,
)
from cdewlr._families.tilted import baseline
from cdewlr._families.transformation import curves
from cdewlr._fitting import locations
from cdewlr._formula import design, expression, factors, forest, function_design, stateful
from cdewlr._likelihood import axis, coordinates, count_mesh, kernels, mixed_nodes, nodes, ties
from cdewlr._models import effects, fit, kernel, regression, specification
from cdewlr._regression.design import RegressionDesign
from cdewlr._regression.family import FAMILIES, Family
from cdewlr._response import atoms, supports, transforms
from cdewlr._smooths import basis, cyclic, damper, joint, random_effect, splines, standard, tailed
from cdewlr.exceptions import StorageError

VERSION = 3

_STRUCTURE = (
    "design support center nodes fixed quadrature coordinates aliased census=sample_summary ties "
    "expansion reach=training_range atoms automatic fallback"
)
_FIT = (
    "structure=spec coordinates phi llf information covariance nodes convergence freedom=edf "
    "ridge lasso smoothing steps held version check corrected components effects groups"
)
_CUBIC = "warp origin unit knots coefficients components"
RECORDS: dict[str, tuple[type, str]] = {
    # The data
    "roles": (roles.Roles, "freq_weights sampling_weights event censored truncated exposure"),
    "rows": (
        rows.Rows,
        "frame index position weight y censored truncated start dropped half_bounded",
    ),
    "filled": (gaps.Filled, "kind value seen"),
    "census": (
        specification.SampleSummary,
        "roles n_rows nobs dropped censored fingerprint design_effect",
    ),
    # The formula
    "module": (expression.Module, "name"),
    "expression": (
        expression.Expression,
        "name source columns uses_response simple names states labels",
    ),
    "shift": (stateful.Shift, "mean scale"),
    "b-spline": (stateful.Spline, "knots degree intercept"),
    "regression spline": (stateful.Cubic, "function knots constraints"),
    "tensor product": (stateful.TensorProduct, "constraints"),
    "tree inputs": (forest.Inputs, "levels"),
    "forest": (forest.Forest, "inputs text folds shift group_folds"),
    "group folds": (forest.GroupFolds, "inputs groups fold"),
    "factor": (factors.Factor, "expression width levels smooth inputs"),
    "coded factor": (design.CodedFactor, "factor width contrast shift limits"),
    "column": (design.Column, "name term a b m smooth penalty priority components"),
    "design": (
        design.Design,
        "formula response transform jacobian kinds factors a_parts b_parts m_parts columns offsets "
        "atoms discrete only groups",
    ),
    "group term": (design.GroupTerm, "name by factors parts columns scale cells"),
    "function design": (
        function_design.FunctionDesign,
        "function jac response transform jacobian kinds columns steps atoms",
    ),
    # Smooths
    "warp": (basis.Warp, "center scale"),
    "levelling spline": (splines.LevellingSpline, f"{_CUBIC} fade"),
    "response spline": (splines.ResponseSpline, f"{_CUBIC} fade tail_length tail_weight"),
    "continued spline": (splines.ContinuedSpline, f"{_CUBIC} tail_length"),
    "tailed spline": (tailed.TailedSpline, "inner hidden widest bend"),
    "cyclic basis": (cyclic.CyclicBasis, "period mean"),
    "random effect": (random_effect.RandomEffect, "levels"),
    "damper": (damper.Damper, "warps mean axes"),
    "standardizer": (joint.Standardizer, "warps lower upper mean unit"),
    "joint basis": (
        joint.JointBasis,
        "standardizer lines stretch centres coefficients mean components",
    ),
    # The response
    "interval": (supports.Interval, "lower upper"),
    "counts": (supports.Counts, ""),
    "finite set": (supports.FiniteSet, "values labels"),
    "log": (transforms.Log, ""),
    "logit": (transforms.Logit, "lower upper"),
    "logistic": (transforms.Logistic, "center scale"),
    "shifted log": (transforms.ShiftedLog, "size"),
    "asinh": (transforms.Asinh, "center scale"),
    "atoms": (atoms.Atoms, "values ends"),
    "ties": (ties.Ties, "width atoms atom_width lower upper exact"),
    # The quadrature and the working coordinates
    "tail": (axis.Tail, "bound ladder closed"),
    "axis": (axis.Axis, "center scale tails"),
    "mesh": (nodes.Mesh, "axis edges order tolerance"),
    "points": (nodes.Points, "y log_weight"),
    "count nodes": (nodes.CountNodes, "y log_weight"),
    "count mesh": (count_mesh.CountMesh, "edges tolerance top finite"),
    "mixed nodes": (mixed_nodes.MixedNodes, "inner atoms"),
    "whitened products": (coordinates.WhitenedProducts, "white_a white_b lengths expand"),
    "coordinates": (coordinates.Coordinates, "scale flat varying products"),
    # Models and fits
    "structure": (kernel.KernelSpecification, _STRUCTURE),
    "reach": (
        training_range.TrainingRange,
        "covariates responses hidden confined window proportions smooths nobs learned_transform",
    ),
    "expansion": (specification.Expansion, "formula notes"),
    "covariance": (fit.Covariance, "kind root description meat draws groups df use_t"),
    "convergence": (
        fit.Convergence,
        "method variant failure history quadrature_nodes integration_error",
    ),
    "fit": (kernel.KernelFit, _FIT),
    "locations": (locations.Locations, "h log_area index coordinates aliased dropped"),
    "process fit": (locations.ProcessFit, "params root convergence llf nobs area dropped aliased"),
    # Regression formulas
    "regression design": (RegressionDesign, "formula response predictors family"),
    "fixed shape": (shapes.FixedShape, "name"),
    "student shape": (shapes.StudentShape, "most_df"),
    "kernel shape": (kernel_shape.KernelShape, "design coordinates"),
    "learned shape": (learned_shape.LearnedShape, "base turn anchor spline drifts drift_width"),
    "drift": (learned_shape.Drift, "name term column mean unit lower upper"),
    "standard spline": (standard.StandardSpline, "reach coefficients centre"),
    "covariates": (kernels.Covariates, "a extra"),
    "pins": (constraints.Constraints, "entries conditions weights reference"),
    "thresholds": (curves.Thresholds, "levels"),
    "increasing spline": (curves.IncreasingSpline, "knots bend"),
    "baseline": (baseline.Baseline, "named support centre origin unit dispersed atoms spline"),
    "taper": (placement.Taper, "residuals least bend"),
    "regression structure": (
        regression.RegressionSpecification,
        f"{_STRUCTURE} first strengths=first_smoothing extent",
    ),
    "variance components": (
        effects.VarianceComponents,
        "table llf restricted unrestricted df columns covariance errors bias",
    ),
    "group effects": (effects.GroupEffects, "roots edf errors modes slopes own spread shared"),
    "regression fit": (
        regression.RegressionFit,
        f"{_FIT} family params jacobian tilt",
    ),
}
_TAGS = {kind: tag for tag, (kind, _) in RECORDS.items()}


@dataclass(frozen=True)
class Record:
    """A record as a file has it: what migrations work on. Its arrays are already loaded."""

    tag: str
    fields: dict[str, Any]


def _entry(tag: str) -> tuple[type, str] | None:
    if (family := FAMILIES.get(tag)) is None:
        return RECORDS.get(tag)
    return family, " ".join(field.name for field in fields(family))  # type: ignore[arg-type]


def attributes(tag: str) -> dict[str, str]:
    """The attribute that each stored field fills."""
    stored = (_entry(tag) or (None, ""))[1].split()
    return {field.split("=")[0]: field.split("=")[-1] for field in stored}


def describe(value: object) -> Record | None:
    """The record for one of the schema's objects; None for any other value."""
    own = isinstance(value, Family) and vars(type(value)).get("tag")
    if not (tag := own or _TAGS.get(type(value))):
        return None
    return Record(tag, {field: getattr(value, name) for field, name in attributes(tag).items()})


def build(record: Record) -> object:
    entry, names = _entry(record.tag), attributes(record.tag)
    if entry is None or not record.fields.keys() <= names.keys():
        raise StorageError(
            f"The file has a kind of {record.tag!r} record that this cdewlr does not know, so it "
            "was saved by a newer one. Upgrade cdewlr."
        )
    return entry[0](**{names[field]: v for field, v in record.fields.items()})
