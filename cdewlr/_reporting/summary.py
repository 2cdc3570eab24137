"""What goes into a summary."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from cdewlr._checking import check, whole_effects
from cdewlr._inference import random_effects, ratios, trees
from cdewlr._inference.coefficients import CoefficientResults, z_table
from cdewlr._models.fit import Convergence, Fit
from cdewlr._reporting.rendering import Summary, TextTable, number, number_format, p_value
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError


def row_labels(index: pd.Index) -> list[str]:
    """A level or a response, if the index ends in one, is named: "age (q=0.9)"."""
    if index.nlevels == 1 or index.names[-1] not in ("q", "y"):
        return [str(key) for key in index]
    labels = []
    for *row, point in index:
        point = f"{index.names[-1]}={point:{'g' if isinstance(point, float) else ''}}"
        labels.append(point if row == ["marginal"] else f"{', '.join(map(str, row))} ({point})")
    return labels


def _fixed(value: float, places: int = 3) -> str:
    return number(value, f".{places}f")


def format_of(estimates: Array, errors: Array, digits: int = 4) -> str:
    """An estimate gets ``digits``, unless it is within its error of zero; an error gets two."""
    errors = np.where(np.isfinite(errors), errors, 0)
    sizes = np.fmax(np.abs(estimates), errors)
    errors = np.maximum(errors, sizes / 1e6) * (errors > 0)
    return number_format([sizes, np.minimum(errors * 10.0 ** (digits - 2), sizes)], digits)


def estimate_table(frame: pd.DataFrame, alpha: float, heading: str = "") -> TextTable:
    """``frame`` has an estimate and its error; perhaps a statistic and its p; and an interval."""
    first, statistic = frame.columns[0], frame.columns[2]
    form = format_of(frame[first].to_numpy(), frame["se"].to_numpy())
    columns = {heading: row_labels(frame.index)}
    columns |= {first: [number(v, form) for v in frame[first]]}
    columns |= {"std err": [number(v, form) for v in frame["se"]]}
    if "pvalue" in frame:
        columns[statistic] = [_fixed(v, 2) for v in frame[statistic]]
        columns[f"P>|{statistic}|"] = [p_value(p) for p in frame["pvalue"]]
        columns |= {"df": [_fixed(v, 1) for v in frame["df"]]} if "df" in frame else {}
    for title, name in ((f"[{alpha / 2:g}", "ci_lower"), (f"{1 - alpha / 2:g}]", "ci_upper")):
        columns[title] = [number(v, form) for v in frame[name]]
    rows = list(zip(*columns.values(), strict=True))
    return TextTable(rows, "l".ljust(len(columns), "r"), list(columns))


def ratio_format(frame: pd.DataFrame, digits: int = 3) -> str:
    """Enough decimals to tell each ratio from the ends of its interval."""
    ratio = frame["ratio"].to_numpy()
    return format_of(ratio, ratio - frame["ci_lower"].to_numpy(), digits)


def ratio_table(frame: pd.DataFrame, alpha: float) -> TextTable:
    form, ends = ratio_format(frame), [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    rows = [[name, *(number(v, form) for v in own[:3])] for name, *own in frame.itertuples()]
    return TextTable(rows, "lrrr", [f"{frame.columns.name.capitalize()}s", "ratio", *ends])


def components_table(frame: pd.DataFrame, alpha: float) -> TextTable:
    sds = frame["estimate"][frame["kind"] == "sd"]
    form, rows = number_format(np.maximum(sds, sds.max() / 100)), []
    for name, kind, levels, *values, _ in frame.itertuples():
        cells = ["" if np.isnan(v) else number(v, form if kind == "sd" else ".3f") for v in values]
        rows.append([name, str(levels), *cells] if kind == "sd" else [f"corr {name}", "", *cells])
    heading = ["Random effects", "levels", "std dev", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    count = 5 if frame["ci_lower"].notna().any() else 3
    return TextTable([row[:count] for row in rows], "lrrrr"[:count], heading[:count])


def shown_columns(fit: Fit) -> Array:
    """The coefficients that have a row of their own: those not in a smooth, pinned or of trees."""
    shown = np.array([not column.smooth for column in fit.spec.design.columns])
    shown[fit.spec.constrained] = False
    return shown & ~trees.columns(fit.spec)


def smooth_cell(edf: float, p: float) -> str:
    test = "" if np.isnan(p) else ", p<0.001" if p < 0.001 else f", p={p:.3f}"
    return f"edf {number(edf, '.1f')}{test}"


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
    failure, subsampled = convergence.failure, convergence.method == "lcc"
    notes = [] if failure is None else [f"The fit has not converged. {failure}"]
    return notes + ["Standard errors include the subsampling noise."] * subsampled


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
    effects: pd.DataFrame | None,
    alpha: float,
    response: str | None,
    title: str | None,
) -> Summary:
    spec, convergence, covariance = fit.spec, fit.convergence, fit.covariance
    design, sample_summary = spec.design, spec.sample_summary
    wording = fit.wording(response or design.response.name)
    rule = {"auto": "Gauss"}.get(spec.quadrature, spec.quadrature)
    rule = rule if not spec.support.discrete else "sum"
    left = {"Dep. Variable": response or design.response.name, "Support": str(spec.support)}
    left |= {"Transform": wording.transform} if wording.transform else {}
    if spec.atoms is not None:
        left["Atoms" if spec.atoms.declared else "Piles"] = str(spec.atoms)
    if convergence.quadrature_nodes:
        left["Nodes"] = f"{convergence.quadrature_nodes} ({rule})"
    left |= convergence_facts(convergence)
    right = {"No. Observations": f"{sample_summary.nobs:.0f}"}
    right |= {"Dropped (missing)": str(sample_summary.dropped)} if sample_summary.dropped else {}
    if sample_summary.roles.censoring:
        right["Censored rows"] = str(sample_summary.censored)
    right |= {**likelihood_facts(results), "Covariance Type": covariance.kind}
    tables = [facts_table(left, right)]
    plain, partial = shown_columns(fit), whole_effects.partial_columns(fit) & (effects is not None)
    marked = table.set_axis(
        [n + " (*)" * p for n, p in zip(table.index, partial.tolist(), strict=True)]
    )
    for heading, block in wording.sections.items():
        if plain[block].any():
            tables.append(estimate_table(marked[block][plain[block]], alpha, heading))
        terms = [column.term for column in np.array(design.columns)[block]]
        if len(own := smooths[smooths.index.isin(terms)]):
            rows = [
                [name, *map(_fixed, values, (2, 2, 2)), p_value(p)]
                for name, *values, p in own.itertuples()
            ]
            label = f"{heading}: smooth terms" if heading else "Smooth terms"
            tables.append(TextTable(rows, "lrrrr", [label, "edf", "ref df", "chi2", "P>chi2"]))
    if len(components := random_effects.components(fit, alpha)):
        tables.append(components_table(components, alpha))
    if ranking is not None and len(ranking):
        rows = [[str(name), _fixed(nats)] for name, nats in ranking.items()]
        tables.append(TextTable(rows, "lr", ["Covariates, by importance", "nats lost if shuffled"]))
    as_ratios = fit.ratios()[:1] if ratios.columns(fit).any() else []
    for ratio in as_ratios:
        frame = ratios.table(fit, ratio, alpha).set_axis(table.index[ratios.columns(fit)])
        tables.append(ratio_table(frame, alpha))
    if effects is not None:
        for which, own in effects.groupby("which", sort=False):
            frame = z_table(own["effect"], own["se"].to_numpy(), alpha, "effect", fit.df)
            tables.append(estimate_table(frame, alpha, f"Average effect on the {which}"))
    roles, error = sample_summary.roles, convergence.integration_error
    sampled, shrunk = roles.sampling_weights is not None, fit.penalized and not spec.smooth
    df = "Satterthwaite's" if fit.components and not covariance.df else f"{fit.df:.4g}"
    notes = {
        f"Covariance: {covariance.description}.": covariance.description,
        f"t tests have {df} degrees of freedom.": covariance.use_t,
        f"Frequency weights on {sample_summary.n_rows} rows.": roles.freq_weights is not None,
        "Sampling weights, scaled to mean 1: llf is a pseudo-likelihood.": sampled,
        "Each row is conditioned on its truncation window.": roles.truncated is not None,
        trees.NOTE: trees.covariates(spec),
        "Tests of smooth terms are approximate.": smooths["pvalue"].notna().any(),
        "Penalised fit: standard errors ignore the selection of terms.": shrunk,
        f"Relative error of the integrals: {error:.1g}.": error > 1e-6,
    }
    shown = convergence_notes(convergence) + aliased_notes(spec.aliased)
    shown += [] if fit.check is None else [check.verdict(fit.check)]
    shown += whole_effects.notes(fit) * (effects is not None)
    shown += random_effects.notes(fit)
    shown += map(ratios.note, as_ratios)
    shown += [note for note, applies in notes.items() if applies]
    lead, chosen = [f"Formula: {spec.formula}"], spec.expansion
    if chosen is not None:
        lead, shown = [*lead, f"Chosen:  {design.formula}"], [*shown, *chosen.notes]
    if spec.atoms is not None:
        shown.append(
            "llf has probabilities at the atoms: compare it only with fits that have the same "
            "atoms."
            if spec.atoms.declared
            else "Each pile is spread over a narrow cell, on whose width llf depends. See atoms=."
        )
    return Summary(title or wording.title, tables, lead + wording.lead, shown + wording.notes)


def with_frames(summary: Summary, table: pd.DataFrame, alpha: float) -> Summary:
    """The same summary, with the DataFrames that statsmodels' ``summary2`` has as its tables."""
    name = table.columns[2]
    headings = ["Coef.", "Std.Err.", name, f"P>|{name}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    frames = [pd.DataFrame(summary.tables[0].data), table.iloc[:, :6].set_axis(headings, axis=1)]
    summary._in_place_of_frames, summary.tables = summary.tables, frames
    return summary
