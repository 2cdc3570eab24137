"""What goes into a summary, and tables that set several fits side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._fitting.fit import Convergence, Fit
from cdewlr._fitting.regression_structure import RegressionFit
from cdewlr._inference import random_effects
from cdewlr._inference.coefficients import CoefficientResults, z_table
from cdewlr._inference.margins import Effects
from cdewlr._reporting import wording
from cdewlr._reporting.rendering import Summary, TextTable, number
from cdewlr.exceptions import CDEError


def _label(key: Any) -> str:
    return f"{key[0]} (q={key[1]:g})" if isinstance(key, tuple) else str(key)


def _fixed(value: float, places: int = 3) -> str:
    return "" if np.isnan(value) else f"{value:.{places}f}"


def estimate_table(frame: pd.DataFrame, alpha: float, heading: str = "") -> TextTable:
    header = [
        heading,
        frame.columns[0],
        "std err",
        "z",
        "P>|z|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
    ]
    rows = [
        [
            _label(key),
            number(value),
            number(se, 4),
            _fixed(z, 2),
            _fixed(p),
            number(low, 4),
            number(high, 4),
        ]
        for key, value, se, z, p, low, high in frame.iloc[:, :6].itertuples()
    ]
    return TextTable(rows, "lrrrrrr", header)


def facts_table(left: Mapping[str, str], right: Mapping[str, str]) -> TextTable:
    sides = [[(f"{key}:", value) for key, value in side.items()] for side in (left, right)]
    count = max(map(len, sides))
    padded = [side + [("", "")] * (count - len(side)) for side in sides]
    return TextTable([[*a, *b] for a, b in zip(*padded, strict=True)], "lrlr")


def convergence_facts(convergence: Convergence) -> dict[str, str]:
    published = " (published)" if convergence.variant == "published" else ""
    return {
        "Method": convergence.method + published,
        "Iterations": str(convergence.history["iteration"]),
        "Converged": str(convergence.failure is None),
    }


def likelihood_facts(results: CoefficientResults) -> dict[str, str]:
    return {
        "Df Model": f"{round(results.df_model, 2):g}",
        "Log-Likelihood": _fixed(results.llf),
        "AIC": _fixed(results.aic),
        "BIC": _fixed(results.bic),
    }


def convergence_notes(convergence: Convergence) -> list[str]:
    notes = (
        [] if convergence.failure is None else [f"The fit has not converged. {convergence.failure}"]
    )
    return notes + ["Standard errors include the subsampling noise."] * (
        convergence.method == "lcc"
    )


def aliased_notes(names: Sequence[str]) -> list[str]:
    return [f"Aliased, and dropped: {', '.join(names)}."] if names else []


def estimates(
    results: CoefficientResults, names: Sequence[str] | None, alpha: float
) -> pd.DataFrame:
    table = results.summary_frame(alpha)
    if names is not None and len(names) != len(table):
        raise CDEError(f"xname needs {len(table)} names, one for each parameter.")
    return table if names is None else table.set_axis(list(map(str, names)))


def fit_summary(
    results: CoefficientResults,
    fit: Fit,
    table: pd.DataFrame,
    smooths: pd.DataFrame,
    ranking: pd.Series | None,
    alpha: float,
    response: str | None,
    title: str | None,
) -> Summary:
    structure, convergence, covariance = fit.structure, fit.convergence, fit.covariance
    design, census = structure.design, structure.census
    rule = {"auto": "Gauss"}.get(structure.quadrature, structure.quadrature)
    rule = rule if not structure.support.discrete else "sum"
    left = {"Dep. Variable": response or design.response.name, "Support": str(structure.support)}
    if design.transform or isinstance(fit, RegressionFit):
        left["Transform"] = str(design.transform or "identity")
    left |= {"Nodes": f"{convergence.quadrature_nodes} ({rule})", **convergence_facts(convergence)}
    right = {"No. Observations": f"{census.nobs:.0f}"}
    right |= {"Dropped (missing)": str(census.dropped)} if census.dropped else {}
    right |= {"Censored rows": str(census.censored)} if census.roles.censoring else {}
    right |= {**likelihood_facts(results), "Covariance Type": covariance.kind}
    tables = [facts_table(left, right)]
    shown_columns = np.array([not column.smooth for column in design.columns])
    shown_columns[structure.pinned] = False
    for heading, block in wording.blocks(fit):
        if shown_columns[block].any():
            tables.append(estimate_table(table[block][shown_columns[block]], alpha, heading))
        own = smooths[smooths.index.isin([column.term for column in design.columns[block]])]
        if len(own):
            rows = [
                [name, *map(_fixed, values, (2, 2, 2, 3))] for name, *values in own.itertuples()
            ]
            label = f"{heading}: smooth terms" if heading else "Smooth terms"
            tables.append(TextTable(rows, "lrrrr", [label, "edf", "ref df", "chi2", "P>chi2"]))
    if len(deviations := random_effects.standard_deviations(fit)):
        rows = [[name, str(levels), number(sd, 4)] for name, sd, levels in deviations.itertuples()]
        tables.append(TextTable(rows, "lrr", ["Random effects", "levels", "std dev"]))
    if ranking is not None and len(ranking):
        rows = [[str(name), _fixed(nats)] for name, nats in ranking.items()]
        tables.append(TextTable(rows, "lr", ["Covariates, by importance", "nats lost if shuffled"]))
    roles, error = census.roles, convergence.integration_error
    sampled, shrunk = roles.sampling_weights is not None, fit.penalized and not structure.smooth
    notes = {
        f"Covariance: {covariance.description}.": covariance.description,
        f"Frequency weights on {census.n_rows} rows.": roles.freq_weights is not None,
        "Sampling weights, scaled to mean 1: llf is a pseudo-likelihood.": sampled,
        "Each row is conditioned on its truncation window.": roles.truncated is not None,
        "Tests of smooth terms are approximate.": len(smooths),
        "Penalised fit: standard errors ignore the selection of terms.": shrunk,
        f"Relative error of the integrals: {error:.1g}.": error > 1e-6,
    }
    shown = convergence_notes(convergence) + aliased_notes(structure.aliased)
    shown += [note for note, applies in notes.items() if applies]
    return Summary(
        title or wording.title(fit), tables, wording.lead(fit, response), shown + wording.notes(fit)
    )


class MarginalEffects:
    """Average marginal effects, made by :meth:`CDEResults.get_margeff`.

    Attributes
    ----------
    margeff, margeff_se : Series
    margeff_cov : DataFrame
    """

    def __init__(self, effects: Effects) -> None:
        index = effects.estimate.index
        self._title, self.margeff = effects.title, effects.estimate
        self.margeff_se = pd.Series(np.linalg.norm(effects.root, axis=1), index)
        self.margeff_cov = pd.DataFrame(effects.root @ effects.root.T, index, index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Columns ``effect``, ``se``, ``z``, ``pvalue``, ``ci_lower`` and ``ci_upper``."""
        return z_table(self.margeff, self.margeff_se.to_numpy(), alpha, "effect")

    def summary(self, alpha: float = 0.05) -> Summary:
        """The same as a table for print, HTML, LaTeX or CSV."""
        return Summary(self._title, [estimate_table(self.summary_frame(alpha), alpha)])

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __repr__(self) -> str:
        return self.summary().as_text()


def side_by_side(
    results: Sequence[Any], names: Sequence[str] | None = None, stars: bool = False
) -> Summary:
    """Several fits in one table, with names escaped for HTML, LaTeX and CSV.

    Parameters
    ----------
    results : sequence
        cdewlr's or statsmodels' results.
    names : sequence of str, optional
        Column headings; by default (1), (2) and so on.
    stars : bool
        Mark p-values below 0.1, 0.05 and 0.01.
    """
    headings = (
        [f"({i + 1})" for i in range(len(results))] if names is None else list(map(str, names))
    )
    if len(headings) != len(results) or not results:
        raise CDEError("side_by_side needs at least one fit, and one name for each.")
    frames = [pd.DataFrame({"coef": r.params, "se": r.bse, "p": r.pvalues}) for r in results]

    def cells(frame: pd.DataFrame, name: str) -> tuple[str, str]:
        if name not in frame.index:
            return "", ""
        coef, se, p = frame.loc[name]
        marks = "*" * sum(stars and p < level for level in (0.1, 0.05, 0.01))
        return number(coef, 4) + marks, "" if np.isnan(se) else f"({number(se, 4)})"

    rows = []
    for name in dict.fromkeys(name for frame in frames for name in frame.index):
        estimates, errors = zip(*(cells(frame, name) for frame in frames), strict=True)
        rows += [[str(name), *estimates], ["", *errors]]
    for label, key, places in (
        ("Observations", "nobs", 0),
        ("Log-Likelihood", "llf", 2),
        ("AIC", "aic", 2),
    ):
        rows.append([label, *(_fixed(getattr(r, key, np.nan), places) for r in results)])
    notes = ["Standard errors in parentheses."] + ["* p<0.1, ** p<0.05, *** p<0.01"] * stars
    pairs = zip(headings, results, strict=True)
    notes += [
        f"{name} has not converged." for name, r in pairs if not getattr(r, "converged", True)
    ]
    return Summary(
        "Model Comparison",
        [TextTable(rows, "l" + "r" * len(results), ["", *headings])],
        notes=notes,
    )
