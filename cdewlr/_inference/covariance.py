"""Covariances of the estimate: the inverse information, and sandwiches around it."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats import sandwich_covariance as sandwich

from cdewlr._checks import check_count, warn
from cdewlr._formula import intake
from cdewlr._formula.batches import batch
from cdewlr._formula.sample import Part, Sample
from cdewlr._formula.structure import Structure
from cdewlr._inference.fit import Covariance
from cdewlr._numerics.likelihood import contributions
from cdewlr._numerics.sums import Summer
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError, DataError, InferenceWarning, UnsupportedError

_KEYWORDS = {
    "nonrobust": (),
    "HC0": (),
    "HC1": (),
    "cluster": ("groups", "use_correction", "df_correction"),
    "HAC": ("maxlags", "kernel", "weights_func", "use_correction"),
    "bootstrap": ("n_boot", "groups"),
}


def read_request(
    cov_type: str, cov_kwds: Mapping[str, Any] | None, sample: Sample
) -> tuple[str, dict[str, Any]]:
    """Check the request before any fitting is done."""
    kinds = {kind.lower(): kind for kind in _KEYWORDS}
    if not isinstance(cov_type, str) or cov_type.lower() not in kinds:
        raise CDEError(
            f"cov_type must be one of {', '.join(map(repr, _KEYWORDS))}, not {cov_type!r}."
        )
    kind, keywords = kinds[cov_type.lower()], dict(cov_kwds or {})
    if unknown := set(keywords) - set(_KEYWORDS[kind]):
        raise CDEError(
            f'cov_type="{kind}" takes cov_kwds {_KEYWORDS[kind]}, not {sorted(unknown)}.'
        )
    if kind == "cluster" and keywords.get("groups") is None:
        raise CDEError('cov_type="cluster" needs cov_kwds={"groups": a column name or array}.')
    if kind in ("HAC", "bootstrap"):
        sample.whole(f'cov_type="{kind}"')
    if kind == "HAC":
        check_count('cov_kwds["maxlags"]', keywords.get("maxlags"), 0)
        if sample.roles.freq_weights is not None:
            raise UnsupportedError('cov_type="HAC" needs rows in time order, not freq_weights.')
        kernel = keywords.get("kernel", keywords.get("weights_func", "bartlett"))
        keywords["kernel"] = kernel if callable(kernel) else sandwich.kernel_dict.get(kernel)
        if keywords["kernel"] is None:
            raise CDEError(
                f'The HAC kernel must be "bartlett", "uniform" or a function, not {kernel!r}.'
            )
    if kind == "nonrobust" and sample.roles.sampling_weights is not None:
        kind = "HC0"
    return kind, keywords


def symmetric_root(matrix: Array) -> Array:
    """A square root of a positive semi-definite matrix, whatever its scaling."""
    size = np.sqrt(np.abs(np.diag(matrix)))
    safe = np.where(size > 0, size, 1)
    values, vectors = np.linalg.eigh(matrix / safe / safe[:, None])
    return size[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def _scores(structure: Structure, summer: Summer, part: Part) -> Array:
    """Weighted scores, one row a data row."""
    found = [score for _, _, score in contributions(summer, batch(structure.design, part))]
    return (np.hstack(found) * part.weight).T


def _outer(structure: Structure, summer: Summer, repeated: bool, part: Part) -> Array:
    total = np.zeros((summer.scale.shape[1],) * 2)
    weight = part.weight if repeated else part.weight**2
    for block, _, score in contributions(summer, batch(structure.design, part)):
        total += (score * weight[block]) @ score.T
    return total


def group_labels(sample: Sample, groups: Any) -> pd.DataFrame:
    """Cluster labels, one or two columns, for the rows of an in-memory fit."""
    part, source = sample.whole("An array of groups"), sample.source
    names = _group_names(groups)
    if names is not None:
        return _labelled(
            part,
            pd.DataFrame(intake.select(part.frame if source is None else source, names)),
            source is not None,
        )
    if isinstance(groups, pd.Series | pd.DataFrame):
        labels = pd.DataFrame(groups)
        if source is not None and labels.index.equals(source.index):
            return _labelled(part, labels, True)
        if not labels.index.equals(part.index):
            if not (labels.index.is_unique and part.index.isin(labels.index).all()):
                raise DataError(
                    "The index of groups does not match the data's. Pass a plain array."
                )
            labels = labels.loc[part.index]
        return _labelled(part, labels, False)
    labels = pd.DataFrame(
        dict(enumerate(groups)) if isinstance(groups, tuple) else np.asarray(groups)
    )
    whole = source is not None and len(labels) == len(source)
    if not whole and len(labels) != len(part):
        raise DataError(f"groups has {len(labels)} values: it needs one for each row of the data.")
    return _labelled(part, labels, whole)


def _group_names(groups: Any) -> list[str] | None:
    if isinstance(groups, str):
        return [groups]
    named = isinstance(groups, list | tuple) and len(groups) <= 2
    return list(groups) if named and all(isinstance(name, str) for name in groups) else None


def _labelled(part: Part, labels: pd.DataFrame, by_position: bool) -> pd.DataFrame:
    labels = labels.iloc[part.position] if by_position else labels
    if labels.shape[1] > 2:
        raise CDEError("groups can have one or two columns.")
    part.refuse(
        labels.isna().any(axis=1).to_numpy(),
        "The cluster group is missing",
        "Drop those rows first.",
    )
    return labels.set_axis(range(labels.shape[1]), axis=1).reset_index(drop=True)


def _cluster_sums(
    structure: Structure, summer: Summer, remote: bool, part: Part, labels: pd.DataFrame
) -> pd.DataFrame:
    labels = (
        _labelled(part, labels, True)
        if remote
        else labels.iloc[part.start : part.start + len(part)]
    )
    keys = [labels[k].to_numpy() for k in labels.columns]
    return pd.DataFrame(_scores(structure, summer, part)).groupby(keys, sort=False).sum()


def _cluster_meat(
    structure: Structure, summer: Summer, sample: Sample, keywords: Mapping[str, Any]
) -> tuple[Array, str]:
    pieces, names = sample.pieces(structure.kernel.size), _group_names(keywords["groups"])
    task = functools.partial(_cluster_sums, structure, summer, not sample.local)
    if sample.local or names is None:
        found = pieces.collect(
            functools.partial(task, labels=group_labels(sample, keywords["groups"]))
        )
    else:
        found = sample.collect_with(names, task)
    cells = pd.concat(found)
    ways = [(0, 1)] if cells.index.nlevels == 1 else [(0, 1), (1, 1), ([0, 1], -1)]
    size, counts = cells.shape[1], []
    meat = np.zeros((size, size))
    for level, sign in ways:
        sums = cells.groupby(level=level, sort=False).sum().to_numpy()
        counts.append(count := len(sums))
        if count < 2:
            raise DataError("A cluster covariance needs at least two groups.")
        correction = (
            count / (count - 1) * (sample.nobs - 1) / (sample.nobs - keywords["parameters"])
        )
        meat += sign * (correction if keywords.get("use_correction", True) else 1) * sums.T @ sums
    if min(counts) <= keywords["parameters"]:
        warn(
            f"With only {min(counts)} clusters, the covariance is singular and unreliable.",
            InferenceWarning,
        )
    return meat, " and ".join(map(str, counts[:2])) + " clusters"


def estimate(
    kind: str,
    keywords: Mapping[str, Any],
    structure: Structure,
    sample: Sample,
    summer: Summer,
    root: Array,
    ridge: Array | None,
    parameters: float,
) -> Covariance:
    """``root`` is that of the inverse penalised information; ``parameters`` is the model's df."""
    if kind in ("nonrobust", "bootstrap"):
        return Covariance("nonrobust", root)
    pieces = sample.pieces(structure.kernel.size)
    description, correct = "", kind == "HC1" or keywords.get("use_correction", False)
    if kind == "cluster":
        meat, description = _cluster_meat(
            structure, summer, sample, {**keywords, "parameters": parameters}
        )
        correct = False
    elif kind == "HAC":
        scores = np.vstack(pieces.collect(functools.partial(_scores, structure, summer)))
        meat = sandwich.S_hac_simple(scores, keywords["maxlags"], keywords["kernel"])
        description = f"{keywords['maxlags']} lags"
    else:
        repeated = sample.roles.freq_weights is not None
        meat = pieces.total(functools.partial(_outer, structure, summer, repeated))
    meat = meat * (sample.nobs / (sample.nobs - parameters) if correct else 1)
    # The penalty stands for the smoothing bias, as it does in the non-robust covariance.
    middle = root.T @ (meat if ridge is None else meat + ridge) @ root
    values, vectors = np.linalg.eigh(middle)
    if values[0] < -1e-8 * values[-1]:
        warn("The covariance was indefinite, so its negative part was dropped.", InferenceWarning)
    return Covariance(kind, root @ vectors * np.sqrt(np.maximum(values, 0)), description, meat)
