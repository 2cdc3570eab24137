"""Build the model of a kernel: its columns, its support and nodes, and its coordinates."""

from __future__ import annotations

import dataclasses
import functools
import re
from collections.abc import Callable

import numpy as np

from cdewlr._building import domain
from cdewlr._building.aliasing import find_coordinates
from cdewlr._building.reading import ModelOptions, Reader, Training, check_rows
from cdewlr._checks import listing, warn
from cdewlr._data.rows import Rows
from cdewlr._formula import coding, parser
from cdewlr._formula.design import Design
from cdewlr._formula.factors import Factor
from cdewlr._formula.function_design import FunctionDesign
from cdewlr._likelihood.coordinates import Coordinates
from cdewlr._likelihood.mixed_nodes import MixedNodes
from cdewlr._models.kernel import KernelSpecification
from cdewlr._response.atoms import Atoms, as_seen
from cdewlr._response.supports import read_support
from cdewlr._response.transforms import Transform
from cdewlr._typing import Array
from cdewlr.exceptions import FormulaError, FormulaWarning, UnsupportedError


def is_flexible(parsed: parser.Parsed) -> bool:
    return any(d.wrapper == "s" and d.expression.uses_response for d in parsed.factors.values())


def build(
    formula: str, parsed: parser.Parsed, training: Training, read: Reader, options: ModelOptions
) -> KernelSpecification:
    _refuse_labels(parsed, training)
    written = set(parsed.factors)
    if training.atoms is not None:
        parsed = read(formula + _atom_terms(formula, parsed, training.atoms))
    added = tuple(set(parsed.factors) - written)

    def design(transform: Transform | None, jacobian: bool) -> Design:
        own = training.response, transform, jacobian, options.discrete, training.continuous.sample
        found = coding.build_design(formula, parsed, training.sample, *own)
        if training.atoms is None or training.atoms.declared:
            return found
        # Nobody asked for these terms, so they must not be what leaves the fit no maximum.
        columns = (
            dataclasses.replace(c, penalty=c.term)
            if c.a and not c.penalty and any(name in c.term for name in added)
            else c
            for c in found.columns
        )
        return dataclasses.replace(found, columns=tuple(columns))

    spec = assemble(training, design, options)
    _warn_of_lost_jumps(spec, training)
    aliased = tuple(name for name in spec.aliased if not name.startswith(added))
    return dataclasses.replace(spec, aliased=aliased)


def _refuse_labels(parsed: parser.Parsed, training: Training) -> None:
    for name, draft in parsed.factors.items() if training.response.labels else ():
        if re.search(r"_y (==|!=|[<>]=?) ['\"]", draft.expression.source):
            raise FormulaError(
                f"In {name}, the response is a score: its levels "
                f"{listing(training.response.labels)} count as 0, 1, 2 and so on. Compare it with "
                "one of those numbers."
            )


def _atom_terms(formula: str, parsed: parser.Parsed, atoms: Atoms) -> str:
    """Each atom's indicator, without which its probability would depend on the response's units.

    A smooth says nothing of an atom. So the indicator gets the smooth's covariates too, unless the
    formula has one of its own.
    """
    left, drafts = formula.partition("~")[0].strip(), parsed.factors
    left = left if left.isidentifier() else f"({left})"
    own = {name for name, draft in drafts.items() if draft.expression.uses_response}
    smooths = {name for name in own if drafts[name].wrapper == "s"}
    others = [
        ":".join(f for f in term if f not in own) for term in parsed.terms if smooths & set(term)
    ]
    if any(drafts[name].expression.tests_equality for name in own) and atoms.declared:
        others = []
    terms = " + ".join(dict.fromkeys(filter(None, others)))
    numbers = (int(value) if value % 1 == 0 else value for value in atoms.values)
    return "".join(
        f" + I({left} == {value!r})" + (f" * ({terms})" if terms else "") for value in numbers
    )


def _warn_of_lost_jumps(spec: KernelSpecification, training: Training) -> None:
    """A term such as I(y == 0) is the same at every node, and so is dropped."""
    design = spec.design
    assert isinstance(design, Design)
    for name, factor in design.factors.items():
        alone = factor.expression.uses_response and not factor.expression.columns
        if not alone or spec.support.discrete or not any(name in n for n in spec.aliased):
            continue

        on_nodes = factor(None, as_seen(design.transform, design.atoms, spec.nodes.y))
        if np.ptp(on_nodes, axis=-1).any():
            continue
        differs = functools.partial(_differs, design, factor, on_nodes[..., :1])
        if factor.expression.tests_equality or any(training.sample.partitions.collect(differs)):
            warn(
                f"{name} is dropped, because a density gives no probability to single values. "
                "To give them some, list them in atoms=.",
                FormulaWarning,
            )


def _differs(design: Design, factor: Factor, usual: Array, rows: Rows) -> bool:
    return bool((factor(None, as_seen(design.transform, design.atoms, rows.y)) != usual).any())


def assemble(
    training: Training,
    make_design: Callable[[Transform | None, bool], Design | FunctionDesign],
    options: ModelOptions,
    start: Array | None = None,
) -> KernelSpecification:
    """``make_design`` takes the transform, and whether the density needs its Jacobian."""
    if (options.scale, options.shape) != ("auto", "auto"):
        raise UnsupportedError(
            "scale= and shape= belong to a regression formula for a continuous response. A "
            "kernel's own terms already give the scale and the shape."
        )
    sample, response, sample_summary = training.sample, training.response, training.sample_summary
    asked, fixed = read_support(options.support), options.quadrature != "auto"
    atoms, rest = training.atoms, training.continuous.sample
    transform = domain.read_transform(options.transform, rest)
    design = make_design(transform, options.discrete is None)
    check_rows(design.columns, sample)

    where = domain.Domain(design, rest, start)
    support = where.support(asked, fixed) if atoms is None else where.support_with(asked, atoms)
    if isinstance(asked, str) and sample_summary.censored:
        domain.check_response(response.name, sample, support)
    nodes, points = where.nodes(support, None if fixed else options.n_points), None
    if fixed:
        count = options.n_points or 100
        points = domain.fixed_nodes(options.quadrature, count, options.rng, support, transform)
    where.check_finite((points or nodes).y)
    ties = where.ties(support)
    if atoms is not None:
        assert nodes.mesh is not None
        nodes = MixedNodes.of(nodes.mesh, np.array(atoms.values))
        design = dataclasses.replace(design, atoms=atoms.values)
        ties = ties and dataclasses.replace(ties, exact=atoms.values)

    aliased: tuple[str, ...] = ()
    if isinstance(design, Design):
        keep, coordinates = find_coordinates(design, sample, where.across_data(points or nodes))
        aliased = tuple(np.array(design.names)[~keep].tolist())
        design = design.keeping(keep)
    else:
        size = len(design.columns)
        coordinates = Coordinates(np.eye(size), np.array(start), np.empty((0, size)))
    center = float(support.nearest(where.quantiles[2:3])[0])
    fields = (nodes, points, options.quadrature, coordinates, aliased, sample_summary, ties)
    return KernelSpecification(design, support, center, *fields, atoms=atoms)
