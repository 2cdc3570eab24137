"""Covariances of the estimate: the inverse information, and sandwiches around it."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.stats import sandwich_covariance

from cdewlr._checks import check_count, warn
from cdewlr._covariance import few_rows
from cdewlr._data.alignment import Labels, label_columns
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._fitting.folding import has_effects
from cdewlr._fitting.posterior import Posterior
from cdewlr._models.arrays import as_observations
from cdewlr._models.fit import Covariance
from cdewlr._models.specification import Specification
from cdewlr._regression.design import RegressionDesign
from cdewlr._regression.groups import GroupLayout
from cdewlr._regression.marginal import MarginalLikelihood
from cdewlr._runtime.jobs import blocks
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError, DataError, InferenceWarning, UnsupportedError

_KEYWORDS = {
    "nonrobust": (),
    "HC0": (),
    "HC1": (),
    "cluster": ("groups", "use_correction", "df_correction"),
    "HAC": ("maxlags", "kernel", "weights_func", "use_correction", "df_correction"),
    "bootstrap": ("n_boot", "groups"),
}


def is_robust(spec: Specification) -> bool:
    """Whether a sandwich is the model's default."""
    return isinstance(spec.design, RegressionDesign) and spec.design.family.robust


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
        keywords["kernel"] = (
            kernel if callable(kernel) else sandwich_covariance.kernel_dict.get(kernel)
        )
        if keywords["kernel"] is None:
            raise CDEError(
                f'The HAC kernel must be "bartlett", "uniform" or a function, not {kernel!r}.'
            )
    if kind == "nonrobust" and sample.roles.sampling_weights is not None:
        kind = "HC0"
    return kind, keywords


class Scores:
    """Rows' scores in φ. It holds no rows, so it is cheap to send to a partition.

    Effects that have no columns take up part of each score, and add a variance, ``prior``, of their
    own. That is not so for those within one of the ``clusters``, whose scores show it all.
    """

    def __init__(self, posterior: Posterior, sample: Sample, clusters: Labels | None) -> None:
        (solution, self._design), self._absorbed = (posterior.solution, posterior.spec.design), None
        likelihood, self.size = solution.likelihood, len(solution.phi)
        self._scorer, self.prior = likelihood.scorer(solution.phi), np.zeros(())
        if isinstance(likelihood, MarginalLikelihood):
            across = across_clusters(likelihood.design.layout, sample, clusters)
            self._absorbed = likelihood.absorbed(solution.phi, across)
            self.prior = likelihood.prior_pull(solution.phi, across)

    def _each(self, rows: Rows) -> Array:
        observations = as_observations(self._design, rows)
        found = np.hstack([score for *_, score in self._scorer(observations)])
        return found if self._absorbed is None else found + self._absorbed(observations)

    def weighted(self, rows: Rows) -> Array:
        """(n, d)."""
        return (self._each(rows) * rows.weight).T

    def outer(self, repeated: bool, rows: Rows) -> Array:
        total = np.zeros((self.size, self.size))
        for block in blocks(len(rows), self.size, 2**21):
            score, weight = self._each(rows[block]), rows.weight[block]
            total += (score * (weight if repeated else weight**2)) @ score.T
        return total

    def by_cluster(self, rows: Rows, labels: pd.DataFrame) -> pd.DataFrame:
        keys = [labels[k].to_numpy() for k in labels.columns]
        return pd.DataFrame(self.weighted(rows)).groupby(keys, sort=False).sum()


def _pairs(layout: GroupLayout, rows: Rows, labels: pd.DataFrame) -> pd.DataFrame:
    index = layout.loadings(rows.frame).index
    return (
        labels.take(np.tile(np.arange(len(rows)), len(index)))
        .assign(effect=index.ravel())
        .drop_duplicates()
    )


def across_clusters(layout: GroupLayout, sample: Sample, clusters: Labels | None) -> Array:
    """A mask of the effects whose rows lie in no one cluster."""
    if clusters is None:
        return np.ones(layout.size, dtype=bool)
    pairs = pd.concat(
        sample.collect_labelled(clusters, "groups", functools.partial(_pairs, layout), 8)
    )
    return (pairs.groupby("effect").nunique() > 1).all(axis=1).to_numpy()


def named_groups(groups: Labels | None) -> tuple[str, ...]:
    """The columns of the data that ``groups`` names, which a saved fit keeps."""
    columns = [] if groups is None else label_columns(groups, "groups")
    return tuple(column for column in columns if isinstance(column, str))


def _cluster_meat(
    scores: Scores, sample: Sample, keywords: Mapping[str, Any], parameters: float, random: Array
) -> tuple[Array, list[int], Array]:
    """The meat, the numbers of clusters, and a mask of the random effects within one cluster."""
    found = sample.collect_labelled(keywords["groups"], "groups", scores.by_cluster, scores.size)
    cells = pd.concat(found)
    ways = [(0, 1)] if cells.index.nlevels == 1 else [(0, 1), (1, 1), ([0, 1], -1)]
    size, counts = cells.shape[1], []
    meat, within = np.zeros((size, size)), np.zeros(size, dtype=bool)
    for level, sign in ways:
        sums = cells.groupby(level=level, sort=False).sum().to_numpy()
        counts.append(count := len(sums))
        within |= np.count_nonzero(np.abs(sums) > 1e-8 * np.abs(sums).max(axis=0), axis=0) == 1
        if count < 2:
            raise DataError("A cluster covariance needs at least two groups.")
        correction = count / (count - 1) * (sample.nobs - 1) / (sample.nobs - parameters)
        meat += sign * (correction if keywords.get("use_correction", True) else 1) * sums.T @ sums
    nested = random & within
    if min(counts) <= min(parameters, float(np.sum(~nested))):
        warn(
            f"With only {min(counts)} clusters, the covariance is singular and unreliable.",
            InferenceWarning,
        )
    return meat, counts[:2], nested


def penalty_variance(posterior: Posterior) -> Array | float:
    """The variance of the penalty's pull. Sampling weights make it stronger than its prior."""
    ridge, search = posterior.solution.penalty.ridge, posterior.search
    if ridge is None or search is None:
        return 0.0 if ridge is None else ridge
    size = np.sqrt(np.append(posterior.spec.design_effects, 1)[search.group])
    return size[:, None] * ridge * size


def estimate(
    kind: str, keywords: Mapping[str, Any], posterior: Posterior, sample: Sample
) -> Covariance:
    spec, root = posterior.spec, posterior.root
    if kind == "nonrobust":
        return Covariance(kind, root)
    scores, parameters = (
        Scores(posterior, sample, keywords.get("groups")),
        posterior.edf[spec.counted].sum(),
    )
    random = np.array([column.random for column in spec.design.columns])
    pieces = sample.split(scores.size)
    description, correct = "", kind == "HC1" or keywords.get("use_correction", False)
    df, nested = None, np.zeros(len(root), dtype=bool)
    if kind == "cluster":
        meat, counts, nested = _cluster_meat(scores, sample, keywords, parameters, random)
        description, correct = " and ".join(map(str, counts)) + " clusters", False
        df = None if keywords.get("df_correction") is False else float(min(counts) - 1)
    elif kind == "HAC":
        in_order = np.vstack(pieces.collect(scores.weighted))
        meat = sandwich_covariance.S_hac_simple(in_order, keywords["maxlags"], keywords["kernel"])
        description = f"{keywords['maxlags']} lags"
    else:
        repeated = sample.roles.freq_weights is not None
        meat = pieces.total(functools.partial(scores.outer, repeated))
        if is_robust(spec) and not has_effects(spec):
            meat = meat + few_rows.allowance(posterior, repeated)
            description = "a sandwich, widened if rows are few, in case the family is wrong"
    meat = meat * (sample.nobs / (sample.nobs - parameters) if correct else 1)
    # The penalty stands for the smoothing bias, as it does in the non-robust covariance.
    rest = root * ~nested[:, None]
    middle = rest.T @ (meat + scores.prior + penalty_variance(posterior)) @ rest
    if nested.any():
        # An effect within one cluster absorbs that cluster's score, so no sandwich can show its
        # error. Given the other coefficients, it keeps the model's.
        spanned = linalg.orth(root[~nested].T)
        middle += np.eye(len(middle)) - spanned @ spanned.T
    values, vectors = np.linalg.eigh(middle)
    if values[0] < -1e-8 * values[-1]:
        warn("The covariance was indefinite, so its negative part was dropped.", InferenceWarning)
    root = root @ vectors * np.sqrt(np.maximum(values, 0))
    return Covariance(kind, root, description, meat, None, named_groups(keywords.get("groups")), df)
