"""The sentences with which a summary says what kind of model was fitted."""

from __future__ import annotations

from cdewlr._models.fit import Fit
from cdewlr._models.regression import RegressionFit
from cdewlr._regression.constraints import MEAN, MEDIAN, SPREAD
from cdewlr._regression.responses import limits
from cdewlr._regression.shapes import FixedShape, StudentShape


def title(fit: Fit) -> str:
    if isinstance(fit.main, RegressionFit):
        return "Regression Results: Location, Scale and Shape"
    return "Conditional Density Results"


def blocks(fit: Fit) -> list[tuple[str, slice]]:
    """The headings under which the coefficients are shown."""
    if not isinstance(fit.main, RegressionFit):
        return [("", slice(None))]
    own = fit.main.spec.design.blocks
    names = "Location", "Log scale", "Shape", "Log odds of an atom"
    return list(zip(names, (*own, slice(own[2].stop, None)), strict=True))


def _centre(fit: RegressionFit) -> str:
    """What the location is, of the transformed response."""
    shape, constraints = fit.spec.design.shape, fit.spec.constraints
    if isinstance(shape, FixedShape):
        return "63.2% point, and mode," if shape.name == "gumbel" else "mean, and median,"
    if isinstance(shape, StudentShape):
        return "median"
    conditions = set() if constraints is None else set(constraints.conditions.tolist())
    return "median" if MEDIAN in conditions else "mean" if MEAN in conditions else ""


def lead(fit: Fit, response: str | None) -> list[str]:
    design = fit.spec.design
    name = response or design.response.name
    scaled = name if design.transform is None else design.transform._of(name)
    lines = [f"Formula: {fit.spec.formula}"]
    lines += [f"Chosen:  {design.formula}"] if fit.spec.expansion else []
    atoms, fit = fit.spec.atoms, fit.main
    if not isinstance(fit, RegressionFit):
        measure = "probability" if fit.spec.support.discrete else "density"
        lines.append(f"Model:   a kernel, whose terms add up to the log {measure} of {name}")
        return lines + [f"         {note}" for note in scale_notes(fit)]
    spec, design, centre = fit.spec, fit.spec.design, _centre(fit)
    meaning = f"the {centre} of {scaled}" if centre else f"the value of {scaled} at which z = 0"
    if centre and design.shape.varies:
        meaning += ", on average over the shape's covariates"
    if limits(spec.support, design.transform) is not None:
        meaning += ", but for the support's bounds"
    return [
        *lines,
        f"Model:   a regression, {scaled} = location + scale * z"
        + (f", unless {name} is {atoms}" if atoms else ""),
        f"         The location is {meaning}.",
        f"Shape:   {design.shape.describe(fit.theta[design.blocks[2]])}",
    ]


def scale_notes(fit: Fit) -> list[str]:
    """What the coefficients' names mean, if the response is transformed or has labels."""
    design, labels = fit.spec.design, fit.spec.support.named
    name = design.response.name
    if labels:
        return [
            f"In the terms, {name} counts its levels from 0 ({labels[0]}) to {len(labels) - 1}."
        ]
    if design.transform is None:
        return []
    if isinstance(fit.main, RegressionFit):
        return [f"The location and the scale are those of {design.transform._of(name)}."]
    return [f"In the terms, {name} stands for {design.transform._of(name)}."]


def notes(fit: Fit) -> list[str]:
    chosen = list(fit.spec.expansion.notes) if fit.spec.expansion else []
    if (atoms := fit.spec.atoms) is not None:
        chosen.append(
            "llf has probabilities at the atoms: compare it only with fits that have the same "
            "atoms."
            if atoms.declared
            else "Each pile is spread over a narrow cell, on whose width llf depends. See atoms=."
        )
    fit = fit.main
    if not isinstance(fit, RegressionFit):
        hint = "For effects on the response's own scale, use get_margeff()."
        return chosen + [hint] * (fit.spec.smooth and bool(fit.spec.design.kinds))
    design, constraints = fit.spec.design, fit.spec.constraints
    automatic = design.scale.formula == "auto" and len(design.scale.columns) > 1
    found = {
        "The scale's covariates are centred, and their effects shrunk towards zero.": automatic,
        "z has about the spread of a standard normal.": fit.spec.learned
        or (constraints is not None and SPREAD in constraints.conditions),
    }
    return chosen + [note for note, applies in found.items() if applies]
