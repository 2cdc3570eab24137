"""The sentences with which a summary says what kind of model was fitted."""

from __future__ import annotations

from cdewlr._fitting.fit import Fit
from cdewlr._fitting.regression_structure import RegressionFit
from cdewlr._regression.pins import MEAN, MEDIAN, SPREAD
from cdewlr._regression.responses import limits
from cdewlr._regression.shapes import FixedShape, StudentShape


def title(fit: Fit) -> str:
    if isinstance(fit, RegressionFit):
        return "Regression Results: Location, Scale and Shape"
    return "Conditional Density Results"


def blocks(fit: Fit) -> list[tuple[str, slice]]:
    """The headings under which the coefficients are shown."""
    if not isinstance(fit, RegressionFit):
        return [("", slice(None))]
    return list(zip(("Location", "Log scale", "Shape"), fit.structure.design.blocks, strict=True))


def _centre(fit: RegressionFit) -> str:
    """What the location is, of the transformed response."""
    shape, pins = fit.structure.design.shape, fit.structure.pins
    if isinstance(shape, FixedShape):
        return "63.2% point, and mode," if shape.name == "gumbel" else "mean, and median,"
    if isinstance(shape, StudentShape):
        return "median"
    conditions = set() if pins is None else set(pins.conditions.tolist())
    return "median" if MEDIAN in conditions else "mean" if MEAN in conditions else ""


def lead(fit: Fit, response: str | None) -> list[str]:
    design = fit.structure.design
    name = response or design.response.name
    scaled = name if design.transform is None else design.transform._of(name)
    lines = [f"Formula: {fit.structure.formula}"]
    lines += [f"Chosen:  {design.formula}"] if fit.structure.expansion else []
    if not isinstance(fit, RegressionFit):
        return [*lines, f"Model:   a kernel, whose terms add up to the log density of {name}"]
    structure, design, centre = fit.structure, fit.structure.design, _centre(fit)
    meaning = f"the {centre} of {scaled}" if centre else f"the value of {scaled} at which z = 0"
    if centre and design.shape.varies:
        meaning += ", on average over the shape's covariates"
    if limits(structure.support, design.transform) is not None:
        meaning += ", before the support cuts it"
    return [
        *lines,
        f"Model:   a regression, {scaled} = location + scale * z",
        f"         The location is {meaning}.",
        f"Shape:   {design.shape.describe(fit.theta[design.blocks[2]])}",
    ]


def notes(fit: Fit) -> list[str]:
    chosen = list(fit.structure.expansion.notes) if fit.structure.expansion else []
    if not isinstance(fit, RegressionFit):
        return chosen
    design, pins = fit.structure.design, fit.structure.pins
    automatic = design.scale.formula == "auto" and len(design.scale.columns) > 1
    found = {
        "The scale's covariates are centred, and their effects shrunk towards zero.": automatic,
        "z has about the spread of a standard normal.": fit.structure.learned
        or (pins is not None and SPREAD in pins.conditions),
    }
    return chosen + [note for note, applies in found.items() if applies]
