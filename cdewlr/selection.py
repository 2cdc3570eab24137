"""Compare formulas by cross-validation."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._checks import check_count
from cdewlr._formula import intake
from cdewlr._formula.parser import caller_scope
from cdewlr._formula.sample import Roles
from cdewlr._inference import diagnostics
from cdewlr._numerics.runtime import job
from cdewlr._typing import Array, Seed
from cdewlr.exceptions import CDEError
from cdewlr.model import CDEModel


def cross_validate(
    formulas: str | Sequence[str],
    data: Any,
    folds: int = 5,
    *,
    rng: Seed = 0,
    groups: Any = None,
    fit_kwds: Mapping[str, Any] | None = None,
    progress: bool = True,
    eval_env: Any = 0,
    **keywords: Any,
) -> pd.DataFrame:
    """Compare formulas by their held-out log score, on the same rows and folds.

    Each fold is built and fitted afresh. Only the support is settled on all rows, so that no
    held-out response falls outside it.

    Parameters
    ----------
    formulas : str or list of str
        They must have the same left side.
    data : table
        Rows that any formula cannot use are left out for all.
    folds : int
    rng : int or Generator
        Seeds the folds.
    groups : str or array-like, optional
        Rows of a group are held out together.
    fit_kwds : dict, optional
        For :meth:`CDEModel.fit`, or for :meth:`CDEModel.fit_regularized` if it has ``alpha``.
    progress : bool
    eval_env, **keywords
        As for :class:`CDEModel`.

    Returns
    -------
    DataFrame
        One row a formula: ``log_score`` (mean negative log-likelihood; lower is better) and its
        ``se``, then the paired ``difference`` from the best and its ``difference_se``.
    """
    check_count("folds", folds, 2)
    formulas = [formulas] if isinstance(formulas, str) else list(formulas)
    scope, frame = caller_scope(eval_env, 1), intake.as_frame(data)
    models = [CDEModel(formula, frame, eval_env=scope, **keywords) for formula in formulas]
    if len({model._structure.design.response.source for model in models}) != 1:
        raise CDEError(
            "The formulas must have one and the same response. To compare scales, use transform=."
        )
    parts = [model._rows().whole("") for model in models]
    common = parts[0].position
    for part in parts[1:]:
        common = common[np.isin(common, part.position)]
    unit = np.arange(len(common))
    if groups is not None:
        labels = (
            intake.select(frame, [groups])[groups]
            if isinstance(groups, str)
            else intake.align(groups, frame, "groups")
        )
        unit = pd.factorize(labels.iloc[common], use_na_sentinel=False)[0]
    if len(unit) == 0 or unit.max() + 1 < folds:
        raise CDEError(f"There are fewer usable rows or groups than the {folds} folds.")
    fold = (np.random.default_rng(rng).permutation(unit.max() + 1) % folds)[unit]
    keywords.pop("subset", None)
    losses = []
    with job(progress=progress) as work:
        work.restart("Cross-validation", folds * len(models))
        for model, part in zip(models, parts, strict=True):
            shared = np.isin(part.position, common)
            loss = np.empty(len(common))
            for k in range(folds):
                loss[fold == k] = _held_out(
                    model, part.frame[shared], fold == k, scope, keywords, dict(fit_kwds or {})
                )
                work.advance()
            losses.append(loss)
    repeated = keywords.get("freq_weights") is not None and groups is None
    return _compare(np.array(losses), part.weight[shared], unit, repeated).set_axis(
        pd.Index(formulas, name="formula")
    )


def _held_out(
    model: CDEModel,
    frame: pd.DataFrame,
    held: Array,
    scope: Any,
    keywords: Mapping[str, Any],
    fit_kwds: dict[str, Any],
) -> Array:
    roles: Roles = model._structure.census.roles
    settings = {**keywords, **dataclasses.asdict(roles), "support": model.support}
    trained = CDEModel(model.formula, frame[~held], eval_env=scope, **settings)
    if "alpha" in fit_kwds:
        fit = trained.fit_regularized(**fit_kwds)._fit
    else:
        fit = trained.fit(**{"method": "newton", **fit_kwds})._fit
    part = diagnostics.observed(fit, frame[held])
    law = fit.law(part.frame)
    loss = -diagnostics.log_likelihoods(law, part)
    law.notes.flush()
    return loss


def _compare(losses: Array, weight: Array, unit: Array, repeated: bool) -> pd.DataFrame:
    def mean_and_error(values: Array) -> tuple[Array, Array]:
        mean = values @ weight / weight.sum()
        shares = (values - mean[:, None]) * (np.sqrt(weight) if repeated else weight)
        return mean, np.array(
            [np.linalg.norm(np.bincount(unit, row)) for row in shares]
        ) / weight.sum()

    score, error = mean_and_error(losses)
    difference, spread = mean_and_error(losses - losses[np.argmin(score)])
    return pd.DataFrame(
        {"log_score": score, "se": error, "difference": difference, "difference_se": spread}
    )
