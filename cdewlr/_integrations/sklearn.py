"""The scikit-learn estimator."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError(
        'CDERegressor needs scikit-learn: pip install ".[sklearn]" in the checkout.'
    ) from error

from cdewlr._data import intake
from cdewlr._data.alignment import Selection
from cdewlr._distribution.frozen import ConditionalDistribution
from cdewlr._formula import parser
from cdewlr._typing import Array
from cdewlr.exceptions import DataError
from cdewlr.model import CDEModel

_WEIGHT = "sample weight"


class CDERegressor(RegressorMixin, BaseEstimator):
    """A conditional density model as a scikit-learn regressor.

    Parameters
    ----------
    formula : str, optional
        Columns of a plain array are called ``x0``, ``x1`` and so on, and ``y`` takes the name
        on the formula's left. The default is ``y ~ .``.
    support : str, tuple or Discrete
        As for :class:`CDEModel`, but open by default: on the observed range, one held-out
        response beyond it would make the score minus infinity.
    response_transform : optional
        The model's ``transform``.
    smoothing, method : optional
        As for :meth:`CDEModel.fit`.
    alpha, L1_wt : float
        If ``alpha`` is above zero, as for :meth:`CDEModel.fit_regularized`.
    namespace : mapping, optional
        Functions and constants that the formula uses.
    n_jobs : int, optional
        Threads for one fit.

    Attributes
    ----------
    results_ : CDEResults
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        support: Any = "open",
        response_transform: Any = None,
        smoothing: Any = None,
        method: str = "newton",
        alpha: float = 0.0,
        L1_wt: float = 1.0,
        namespace: Mapping[str, Any] | None = None,
        n_jobs: int | None = 1,
    ) -> None:
        self.formula, self.support, self.response_transform = formula, support, response_transform
        self.smoothing, self.method, self.alpha, self.L1_wt = smoothing, method, alpha, L1_wt
        self.namespace, self.n_jobs = namespace, n_jobs

    def _frame(self, X: Any) -> pd.DataFrame:
        if isinstance(X, pd.DataFrame | Mapping) or hasattr(X, "to_pandas"):
            frame = intake.as_frame(X)
            if all(isinstance(name, str) for name in frame.columns):
                return frame
            X = frame
        elif np.ndim(X) != 2:
            raise DataError(
                "X must be a dense table with two dimensions. For one feature, use X[:, None]."
            )
        frame = pd.DataFrame(X)
        names = [f"x{k}" for k in range(frame.shape[1])]
        if hasattr(self, "results_"):
            if len(names) != self.n_features_in_:
                raise DataError(
                    f"X has {len(names)} features, but the fit had {self.n_features_in_}."
                )
            names = list(getattr(self, "feature_names_in_", names))
        return frame.set_axis(names, axis=1)

    def _observed(self, frame: pd.DataFrame, y: Any, weight: Any) -> pd.DataFrame:
        """As everywhere in scikit-learn, rows are matched by position."""
        frame = frame.reset_index(drop=True)
        for name, values in ((self._response, y), (_WEIGHT, weight)):
            if values is not None:
                values = np.asarray(values)
                frame[name] = Selection.all_of(frame).values(
                    values[:, 0] if values.shape[1:] == (1,) else values, name
                )
        return frame

    def fit(
        self, X: Any, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> CDERegressor:
        """Fit. Without ``y``, the response is read from ``X``."""
        for name in ("results_", "feature_names_in_"):
            self.__dict__.pop(name, None)
        frame = self._frame(X)
        formula = self.formula or _default_formula(frame)
        self._response = parser.response_name(formula) if y is not None else ""
        model = CDEModel(
            formula,
            self._observed(frame, y, sample_weight),
            support=self.support,
            transform=self.response_transform,
            sampling_weights=None if sample_weight is None else _WEIGHT,
            eval_env=self.namespace or {},
        )
        if self.alpha:
            self.results_ = model.fit_regularized(
                self.alpha, self.L1_wt, n_jobs=self.n_jobs, progress=False
            )
        else:
            self.results_ = model.fit(
                self.method, smoothing=self.smoothing, n_jobs=self.n_jobs, progress=False
            )
        self._response = model._structure.design.response.columns[0]
        self.n_features_in_ = frame.shape[1]
        if hasattr(X, "columns"):
            self.feature_names_in_ = np.array(frame.columns, dtype=object)
        return self

    def predict_distribution(self, X: Any) -> ConditionalDistribution:
        """Each row's fitted distribution."""
        check_is_fitted(self, "results_")
        return self.results_.get_distribution(self._frame(X))

    def predict(self, X: Any) -> Array:
        """Conditional means."""
        return self.predict_distribution(X).mean()

    def predict_quantiles(self, X: Any, q: ArrayLike = (0.1, 0.5, 0.9)) -> Array:
        """Conditional quantiles, one column a level."""
        return self.predict_distribution(X).ppf(np.asarray(q)[..., None]).T

    def score(
        self, X: Any, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """The mean log-likelihood of complete rows; higher is better."""
        check_is_fitted(self, "results_")
        logs = self.results_.predict(self._observed(self._frame(X), y, None), "logpdf").to_numpy()
        known = ~np.isnan(logs)
        weights = None if sample_weight is None else np.asarray(sample_weight)[known]
        return float(np.average(logs[known], weights=weights))


def _default_formula(frame: pd.DataFrame) -> str:
    response = "y"
    while response in frame.columns:
        response += "_"
    return f"{response} ~ ."
