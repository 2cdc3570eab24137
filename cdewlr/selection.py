"""Compare formulas by cross-validation."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._checks import check_count, listing, warn
from cdewlr._data import intake
from cdewlr._data.alignment import Beside, Selection
from cdewlr._data.roles import columns_given
from cdewlr._distribution.law import Notes
from cdewlr._formula import dot
from cdewlr._formula.parser import caller_scope
from cdewlr._inference import diagnostics
from cdewlr._inference.hypotheses import check_one_measure
from cdewlr._runtime.jobs import job
from cdewlr._typing import Array, Seed
from cdewlr.exceptions import CDEError, FormulaError, InferenceWarning
from cdewlr.model import CDEModel


def cross_validate(
    formulas: str | Sequence[str | tuple[str, Mapping[str, Any]]],
    data: Any,
    folds: Any = 5,
    *,
    rng: Seed = 0,
    groups: Any = None,
    forward: Any = False,
    fit_kwds: Mapping[str, Any] | None = None,
    n_jobs: int | None = None,
    progress: bool = True,
    eval_env: Any = 0,
    **keywords: Any,
) -> pd.DataFrame:
    """Compare formulas by their held-out log score, on the same rows and folds.

    Each fold is built and fitted afresh. Only the support is settled on all rows, so that no
    held-out response falls outside it.

    Parameters
    ----------
    formulas : str or list
        They must have the same left side. Give one keywords of its own as a pair, such as
        ``("y ~ x", {"shape": "t"})``.
    data : table
        Rows that any formula cannot use are left out for all. So, with a warning, is a row whose
        level no other fold has.
    folds : int, str or array-like
        The number of random folds, or each row's fold as a column or array of labels.
    rng : int or Generator
        Seeds the folds, and anything random in the models and their fits.
    groups : str or array-like, optional
        Rows of a group are held out together.
    forward : bool, str or array-like
        Predict each fold from the earlier rows alone. True says that the rows are in time order;
        or give their times, and rows of one time stay together. They are cut into ``folds`` + 1
        periods of about equal size, and the first is not scored. If ``folds`` has labels, those
        are the periods.
    fit_kwds : dict, optional
        For :meth:`CDEModel.fit`, or for :meth:`CDEModel.fit_regularized` if it has ``alpha``.
    n_jobs : int, optional
        The threads of each fit.
    progress : bool
    eval_env, **keywords
        As for :class:`CDEModel`.

    Returns
    -------
    DataFrame
        One row a formula: ``log_score`` (mean negative log-likelihood; lower is better) and its
        ``se``, then the paired ``difference`` from the best and its ``difference_se``.
    """
    entries = [formulas] if isinstance(formulas, str) else list(formulas)
    pairs = [entry if isinstance(entry, tuple) else (entry, {}) for entry in entries]
    texts, each = [text for text, _ in pairs], [{**keywords, **own} for _, own in pairs]
    scope, frame = caller_scope(eval_env, 1), intake.as_frame(data)
    # A column of groups or folds has a role, so a dot does not stand for it.
    given = {"groups": groups, "folds": folds}
    aside = [name for name in given.values() if isinstance(name, str) and name in frame.columns]
    if any(map(dot.has_dot, texts)):
        arrays = {role: values for role, values in given.items() if np.ndim(values) == 1}
        aside += columns_given(frame, frame.columns.drop_duplicates(keep=False), arrays)
    models = [
        CDEModel(dot.without(text, aside), frame, eval_env=scope, **own)
        for text, own in zip(texts, each, strict=True)
    ]
    if len({model._spec.design.response.source for model in models}) != 1:
        raise CDEError(
            "The formulas must have one and the same response. To compare scales, use transform=."
        )
    check_one_measure([model._spec for model in models])
    used = [model._rows().whole("") for model in models]
    common = used[0].position
    for rows in used[1:]:
        common = common[np.isin(common, rows.position)]
    generator = np.random.default_rng(rng)
    dropped = used[0].dropped + len(used[0]) - len(common)
    selection = Selection(frame, common, dropped)
    in_order = np.ndim(forward) > 0 or bool(forward)
    if in_order:
        unit, fold = _forward_folds(selection, folds, groups, forward)
    else:
        unit, fold = _folds(selection, folds, groups, generator)
    numbers = range(in_order, fold.max() + 1)
    # The same seed for every fold and formula, so that random nodes do not favour one of them.
    seed = int(generator.integers(2**63))
    fit_kwds, losses = (
        {"rng": seed, "n_jobs": n_jobs, **(fit_kwds or {})},
        np.full((len(models), len(common)), np.nan),
    )
    with job(progress=progress) as work:
        work.restart("Cross-validation", len(numbers) * len(models))
        for text, own, model, rows, loss in zip(texts, each, models, used, losses, strict=True):
            own = {name: value for name, value in own.items() if name != "subset"} | {"rng": seed}
            shared = np.isin(rows.position, common)
            # The formula may subtract columns that the model did not read.
            unread = {*frame.columns} - {*rows.frame.columns, *dot.remaining(text, frame.columns)}
            names = [*rows.frame.columns, *(unread if dot.has_dot(text) else ())]
            table = rows.frame[shared].reindex(columns=names)
            for k in numbers:
                known = fold <= (k if in_order else fold.max())
                held = fold[known] == k
                loss[fold == k] = _held_out(text, model, table[known], held, scope, own, fit_kwds)
                work.advance()
    scored = ~np.isnan(losses).any(axis=0)
    if not scored.any():
        raise CDEError(
            "No row can be scored: each fold has levels that the others lack. Use s(g) for such a "
            "factor."
        )
    if (lost := ~scored & (fold >= numbers[0])).any():
        warn(
            f"{lost.sum()} row(s) are left out of every score, at index "
            f"{listing(frame.index[common[lost]])}: they have a level, or a value of an "
            f"otherwise constant column, that no {'earlier' if in_order else 'other'} fold has.",
            InferenceWarning,
        )
    repeated = keywords.get("freq_weights") is not None and groups is None
    repeated = repeated and isinstance(forward, bool | np.bool_ | None)
    scores = _compare(losses[:, scored], rows.weight[shared][scored], unit[scored], repeated)
    names = [", ".join([text, *(f"{k}={v!r}" for k, v in own.items())]) for text, own in pairs]
    return scores.set_axis(pd.Index(names, name="formula"))


def _labels(selection: Selection, given: Beside, what: str) -> pd.Series:
    labels = selection.labels(given, what)
    if labels.shape[1] > 1:
        raise CDEError(f"In cross-validation, {what} is one column of labels.")
    return labels[0]


def _forward_folds(
    selection: Selection, folds: int | Beside, groups: Beside | None, forward: bool | Beside
) -> tuple[Array, Array]:
    """Number each row's independent unit (its time, or its group), and its period in time order."""
    if isinstance(forward, bool | np.bool_):
        times = pd.Series(selection.position)
    else:
        times = _labels(selection, forward, "forward time")
    if intake.kind_of(times) == "labels" and not getattr(times.dtype, "ordered", False):
        raise CDEError(
            "forward= needs numbers, dates or an ordered Categorical, since text need not sort in "
            "time order. Convert it with pd.to_datetime."
        )
    time = pd.factorize(times, sort=True)[0]
    if isinstance(folds, int | float | np.number):
        check_count("folds", folds, 1)
        if time.max() < folds:
            raise CDEError(f"{folds} forward folds need at least {folds + 1} different times.")
        # As in scikit-learn's TimeSeriesSplit, the first period takes any times that are left over.
        later = (time.max() - time) // ((time.max() + 1) // (folds + 1))
        fold = np.maximum(folds - later, 0).astype(int)
    else:
        fold = pd.factorize(_labels(selection, folds, "folds"))[0]
        spans = pd.Series(time).groupby(fold).agg(["min", "max"]).sort_values("min")
        if len(spans) < 2 or (spans["min"] <= spans["max"].shift()).any():
            raise CDEError(
                "With forward=, the labels in folds must be two or more periods that follow one "
                "another in time. If the rows are not in time order, give forward= their times."
            )
        fold = np.argsort(spans.index)[fold]
    if groups is None:
        return time, fold
    return _undivided(pd.factorize(_labels(selection, groups, "groups"))[0], fold)


def _undivided(unit: Array, fold: Array) -> tuple[Array, Array]:
    if len(set(zip(unit, fold, strict=True))) > unit.max() + 1:
        raise CDEError("folds divides a group between folds. Give each group's rows one label.")
    return unit, fold


def _folds(
    selection: Selection, folds: int | Beside, groups: Beside | None, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Number each row's independent unit (the row, or its group), and its fold."""

    def numbered(given: Beside, what: str) -> Array:
        return pd.factorize(_labels(selection, given, what))[0]

    unit = np.arange(len(selection.position)) if groups is None else numbered(groups, "groups")
    if isinstance(folds, int | float | np.number):
        check_count("folds", folds, 2)
        if unit.max(initial=-1) + 1 < folds:
            raise CDEError(f"There are fewer usable rows or groups than the {folds} folds.")
        return unit, (rng.permutation(unit.max() + 1) % folds)[unit]
    fold = numbered(folds, "folds")
    if fold.max(initial=0) < 1:
        raise CDEError("folds must have at least two different labels.")
    return _undivided(unit, fold)


def _held_out(
    formula: str,
    model: CDEModel,
    frame: pd.DataFrame,
    held: Array,
    scope: Mapping[str, Any],
    keywords: Mapping[str, Any],
    fit_kwds: Mapping[str, Any],
) -> Array:
    """The held rows' losses; NaN for those that the other rows say nothing about."""
    roles = dataclasses.asdict(model._spec.sample_summary.roles)
    options = {**keywords, **roles, "support": _support_for_folds(model, keywords)}
    tested = held.copy()
    try:
        trained = CDEModel(formula, frame[~held], eval_env=scope, **options)
    except FormulaError:  # a term needs a column to vary, so the rows in which it does join the fit
        for name in model._spec.design.kinds:
            if len(seen := frame[name][~held].unique()) < 3:
                tested &= frame[name].isin(seen).to_numpy()
        trained = CDEModel(formula, frame[~tested], eval_env=scope, **options)
    # Only the estimate is scored, so a covariance would be wasted.
    fit_kwds = {k: value for k, value in fit_kwds.items() if k not in ("cov_type", "cov_kwds")}
    if "alpha" in fit_kwds:
        fit = trained.fit_regularized(**fit_kwds)._fit
    else:
        fit = trained.fit(**{"method": "newton", **fit_kwds})._fit
    for design in fit.spec.design.designs:
        tested &= design.knows(frame)
        if design.only and not model._spec.sample_summary.roles.censoring:
            tested &= np.isin(fit.spec.design.response.numbers(frame), design.only)
    loss = np.full(len(frame), np.nan)
    if tested.any():
        rows = diagnostics.observed(fit, frame[tested], Notes().add)  # some fold has the extremes
        law = fit.law(rows.frame)
        loss[tested] = -diagnostics.log_likelihoods(law, rows)
        law.notes.flush()
    return loss[held]


def _support_for_folds(model: CDEModel, keywords: Mapping[str, Any]) -> Any:
    """The support on all rows. A regression may choose its transform afresh, if any would do."""
    spec = model._spec
    chooses = spec.learned or spec.expansion is not None
    positive = (spec.data_range or (0.0,))[0] > 0
    asked = keywords.get("support", "auto")
    return asked if chooses and positive and asked in ("auto", "open") else model.support


def _compare(losses: Array, weight: Array, unit: Array, repeated: bool) -> pd.DataFrame:
    def mean_and_error(values: Array) -> tuple[Array, Array]:
        mean = values @ weight / weight.sum()
        shares = (values - mean[:, None]) * (np.sqrt(weight) if repeated else weight)
        errors = np.array([np.linalg.norm(np.bincount(unit, row)) for row in shares])
        return mean, errors / weight.sum()

    score, error = mean_and_error(losses)
    difference, spread = mean_and_error(losses - losses[np.argmin(score)])
    return pd.DataFrame(
        {"log_score": score, "se": error, "difference": difference, "difference_se": spread}
    )
