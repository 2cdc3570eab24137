"""Compare what was observed with what a fit expects, overall and along each term.

Errors are those of the plain figures, as if the fit were known. Since it was fitted to the same
rows, the tests are conservative.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cdewlr._checking.statistics import CENTRAL, LEVELS, Averages, Statistics
from cdewlr._data.intake import numbers_or_days, span_text
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._inference import covariates, ratings
from cdewlr._models.fit import Fit
from cdewlr._regression.start import weighted_quantiles
from cdewlr._runtime.partitions import systematic
from cdewlr._typing import Array

OVERALL, CURVE = "overall", "curve"
_COLUMNS = ["term", "statistic", "where", "observed", "expected", "pvalue", "plain", "large"]
_ROWS, _SHARE = 10_000, 0.02  # so many rows are checked, and this share of the rest
_MOST_LEVELS, _BINS = 24, 8
# A misfit is plain if its p-value is under a level, which the terms share. It matters if it is over
# an amount, in standard deviations of one row. A plain comparison's own figures are held closest.
_CENTRAL_LEVEL, _CENTRAL_AMOUNT = 0.012, 0.08
_OTHER_LEVEL, _OTHER_AMOUNT, _CURVE_AMOUNT = 0.001, 0.2, 0.3
# Along a number, the form is the user's own choice. There a warning needs this many times more.
_GROSS = 2


@dataclass(frozen=True)
class _Groups:
    """Each row's group along a term. A number's groups are in order, and ``bins`` are finer.

    ``numeric`` says that the term has a number in it.
    """

    term: str
    codes: Array
    labels: list[str]
    numeric: bool = False
    bins: _Groups | None = None


def _ranges(name: str, values: pd.Series, weight: Array, count: int) -> _Groups:
    x = numbers_or_days(values)
    edges = np.unique(weighted_quantiles(x, weight, (np.arange(1, count) / count).tolist()))
    # A value on an edge joins whichever side leaves the end groups something.
    codes = np.searchsorted(edges, x, "right" if edges[-1] == x.max() else "left")
    codes = np.unique(codes, return_inverse=True)[1]
    labels = [span_text(name, values[codes == k]) for k in range(codes.max() + 1)]
    return _Groups(str(name), codes, labels, numeric=True)


def _terms(fit: Fit, rows: Rows) -> Iterator[_Groups]:
    """Each covariate, and each pair that share a term."""
    design, labelled, finest = fit.spec.design, covariates.labelled(fit.spec), {}
    for name in (name for name in design.kinds if name not in covariates.groupings(fit.spec)):
        codes, values = pd.factorize(rows.frame[name])
        if len(values) > 2 and name not in labelled:
            x = rows.frame[name]
            thirds, bins = (_ranges(name, x, rows.weight, count) for count in (3, _BINS))
            finest[name] = bins
            yield dataclasses.replace(thirds, bins=bins)
        elif len(values) > 1:
            order = np.argsort(-np.bincount(codes, rows.weight), kind="stable")
            labels = [f"{name} = {values[k]}" for k in order[:_MOST_LEVELS]]
            codes = np.minimum(np.argsort(order)[codes], _MOST_LEVELS)
            finest[name] = _Groups(str(name), codes, [*labels, f"rarer levels of {name}"])
            yield finest[name]
    parts = ((own, part) for own in design.designs for part in getattr(own, "a_parts", ()))
    used = (
        [n for c in part for n in own.factors[c.factor].expression.columns] for own, part in parts
    )
    for names in dict.fromkeys(tuple(sorted(set(names), key=str)) for names in used):
        if len(names) == 2 and set(names) <= finest.keys():
            first, second = (finest[name] for name in names)
            width = len(second.labels)
            seen, codes = np.unique(first.codes * width + second.codes, return_inverse=True)
            labels = [f"{first.labels[k // width]}, {second.labels[k % width]}" for k in seen]
            yield _Groups(":".join(map(str, names)), codes, labels, first.numeric or second.numeric)


def _contrasts(found: Averages, ordered: bool) -> Array:
    """Weights (contrasts, groups): the last against the first, or each against the rest."""
    count, each = found.count, np.eye(len(found.count))
    if len(count) == 1:
        return each
    if ordered or len(count) == 2:
        return each[-1:] - each[:1]
    return each - (1 - each) * count / (count.sum() - count[:, None])


@dataclass(frozen=True)
class _Judge:
    """``unchecked`` is the share of the rows left out, and ``leverage`` their mean leverage."""

    statistics: Statistics
    terms: int
    unchecked: float
    leverage: float

    def _grades(self, z: Array, amount: Array, se: Array, level: Any, least: Any) -> Array:
        """Over 1 if the misfit is plain, and if it is large. A subsample's error is no misfit."""
        amount = amount - 2 * se * np.sqrt(self.unchecked)
        return np.nan_to_num([z / -special.ndtri(level / 2), amount / least])

    def shares(self, groups: _Groups) -> Iterator[tuple[Any, ...]]:
        found = self.statistics.by(groups.codes)
        gap, weights = found.observed - found.expected, _contrasts(found, groups.bins is not None)
        # A flexible fit draws near its own rows, so that too few of them lie in its tails.
        tails = np.minimum(LEVELS, 1 - LEVELS)[:, None]
        narrow = special.ndtr(
            special.ndtri(tails) * np.sqrt((1 + self.leverage) / (1 - self.leverage))
        )
        room = self.leverage * tails  # and those that it passes through may fall on either side
        gap[CENTRAL:] -= np.clip(gap[CENTRAL:], np.minimum(narrow - tails, -room), room)
        variance = np.minimum(found.se**2, 1e300)
        size, se = np.abs(gap @ weights.T), np.sqrt(variance @ weights.T**2)
        spread = np.sqrt(found.spread**2 @ np.abs(weights.T) / np.abs(weights).sum(axis=1))
        central = (np.arange(len(gap)) < CENTRAL)[:, None] & (
            groups.term != OVERALL and not groups.numeric
        )
        level = np.where(central, _CENTRAL_LEVEL, _OTHER_LEVEL) / self.terms / len(weights)
        least = np.where(central, _CENTRAL_AMOUNT, _OTHER_AMOUNT)
        least[0] = least[0] if groups.numeric else _CENTRAL_AMOUNT
        z = np.where(size > 1e-9 * np.abs(found.observed).max(axis=1)[:, None], size / se, 0)
        grades = self._grades(z, size / spread, se / spread, level, least)
        severity = grades.min(axis=0)
        for k, name in enumerate(self.statistics.names):
            worst = np.argmax(severity[k] if severity[k].max() > 1 else z[k])
            g = np.argmax(np.nan_to_num(np.abs(gap[k] * weights[worst]) / found.se[k]))
            p = min(2 * len(weights) * special.ndtr(-z[k].max()), 1)
            figures = found.observed[k, g], found.expected[k, g], p, *grades[:, k, worst]
            yield groups.term, name, groups.labels[g], *figures

    def curve(self, bins: _Groups) -> Iterator[tuple[Any, ...]]:
        """Whether the rows' ranks in their fitted distributions bend along a number."""
        own, count = self.statistics, bins.codes.max() + 1
        if count < 3:
            return
        found = own.of_ranks().by(bins.codes)
        gap, se = (found.observed - found.expected)[1], np.clip(found.se[1], 1e-9, 1e9)
        gap -= np.polynomial.Polynomial.fit(range(count), gap, 1, w=1 / se)(np.arange(count))
        p, spread = special.chdtrc(count - 2, np.sum((gap / se) ** 2)), own.rank.std()
        amount, noise = (np.sqrt(np.average(v**2, weights=found.count)) / spread for v in (gap, se))
        z, g = -special.ndtri(p / 2), np.argmax(np.abs(gap) / se)
        grades = self._grades(z, amount, noise, _OTHER_LEVEL / self.terms, _CURVE_AMOUNT)
        figures = found.observed[0, g], found.expected[0, g], p, *grades
        yield bins.term, f"{CURVE} in the {own.names[0]}", bins.labels[g], *figures


def _some_rows(sample: Sample, keywords: Mapping[str, Any]) -> tuple[Rows, Array | None]:
    """The rows to check, with their clusters under a covariance that has these keywords."""
    rate = min((_ROWS + _SHARE * (sample.n_rows - _ROWS)) / sample.n_rows, 1)

    def thin(rows: Rows, labels: pd.DataFrame | None = None) -> tuple[Rows, Array]:
        chosen = systematic(rows.start, np.full(len(rows), rate))
        own = rows.start + chosen if labels is None else labels.iloc[chosen, 0].to_numpy()
        return rows.take(chosen), own

    if (groups := keywords.get("groups")) is None:
        found = sample.partitions.collect(thin)
    else:
        found = sample.collect_labelled(groups, "groups", thin, 1)
    rows, labels = Rows.join([r for r, _ in found]), np.concatenate([own for _, own in found])
    if "maxlags" in keywords:  # runs of rows stand for the lags
        return rows, labels // (2 * keywords["maxlags"] + 1)
    return rows, None if groups is None else pd.factorize(labels)[0]


def table(fit: Fit, sample: Sample, cov_kwds: Mapping[str, Any] = {}) -> pd.DataFrame:
    """One row for each term and statistic, which shows the group that is furthest off.

    A ``severity`` over 1 marks a misfit, and an ``urgency`` over 1 one that needs a warning.
    """
    nobs, location = sample.nobs, fit.edf[fit.spec.counted].sum() + fit.effects_edf
    rows, clusters = _some_rows(ratings.sample_in_labels(fit, sample), cov_kwds)
    fit = ratings.fit_in_labels(fit)
    terms, statistics = list(_terms(fit, rows)), Statistics.of(fit, rows, clusters)
    unchecked, leverage = 1 - len(rows) / sample.n_rows, min(location / nobs, 0.99)
    judge = _Judge(statistics, max(len(terms), 1), unchecked, leverage)
    found = list(judge.shares(_Groups(OVERALL, np.zeros(len(rows), dtype=int), ["all rows"])))
    for groups in terms:
        found += [*judge.shares(groups), *(judge.curve(groups.bins) if groups.bins else ())]
    out = pd.DataFrame(found, columns=_COLUMNS)
    plain, large = out.pop("plain"), out.pop("large")
    leeway = np.where(out.term.isin([groups.term for groups in terms if groups.numeric]), _GROSS, 1)
    return out.assign(severity=np.minimum(plain, large), urgency=np.minimum(plain, large / leeway))


def worst(found: pd.DataFrame, grade: str = "severity") -> Any:
    """The table's gravest row; or a missing curve, which would disturb the other statistics."""
    row = found.sort_values(grade).iloc[-1]
    to_blame = ((found.term == row.term) & (found.severity > 1)) | (found.urgency > 1)
    curves = found[to_blame & found.statistic.str.startswith(CURVE)]
    return curves.sort_values(grade).iloc[-1] if len(curves) else row


def finding(row: Any) -> str:
    """A row of the table, in words."""
    digits = int(
        np.clip(2 + np.log10(abs(row.expected) / abs(row.observed - row.expected) + 1), 3, 8)
    )
    statistic = row.statistic.removeprefix(f"{CURVE} in the ")
    return (
        f"for {row['where']}, the {statistic} is {row.observed:.{digits}g} where the fit expects "
        f"{row.expected:.{digits}g}"
    )


def verdict(found: pd.DataFrame) -> str:
    """The summary's line."""
    if (row := worst(found)).severity > 1:
        curve = f" {row.term} needs a curve." * row.statistic.startswith(CURVE)
        return f"Check: a misfit: {finding(row)}.{curve} See check()."
    curves = found[found.statistic.str.startswith(CURVE)]
    bent = curves.term[curves.pvalue < _OTHER_LEVEL].tolist()
    slight = f", though a curve would fit {', '.join(bent)} better" * bool(bent)
    return f"Check: the fit agrees with the data's means and shares{slight}."
