"""The scikit-learn estimator."""

from __future__ import annotations

import ast
import inspect
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from cdewlr._checks import warn
from cdewlr._runtime.seeds import own_stream
from cdewlr.exceptions import FormulaWarning, InferenceWarning, NoMaximumError

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d
except ImportError as error:
    raise ImportError(
        'CDERegressor needs scikit-learn: pip install ".[sklearn]" in the checkout.'
    ) from error

from cdewlr._data import intake
from cdewlr._data.alignment import Selection
from cdewlr._distribution.frozen import ConditionalDistribution
from cdewlr._formula import parser
from cdewlr._inference import diagnostics
from cdewlr._inference.populations import checked_weights
from cdewlr._runtime.jobs import job
from cdewlr._typing import Array
from cdewlr.exceptions import DataError, FormulaError
from cdewlr.model import CDEModel
from cdewlr.results import CDEResults

_WEIGHT, _EVENT = "<sample weight>", "<event>"
_MAY_BE_ORDERED = pd.CategoricalDtype, pd.ArrowDtype
_BLUR = 1e-4  # the noise, in standard deviations, that gives an exact function of X a density


class CDERegressor(RegressorMixin, BaseEstimator):
    """A conditional density model as a scikit-learn regressor.

    Parameters
    ----------
    formula : str, optional
        Columns of a plain array are called ``x0``, ``x1`` and so on, and ``y`` takes the name
        on the formula's left. The default is ``y ~ .``. Predictions and scores are on the scale of
        ``y``, so the left side is its name or ``np.log`` of it.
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
    missing : str
        As for :class:`CDEModel`.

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
        missing: str = "drop",
    ) -> None:
        self.formula, self.support, self.response_transform = formula, support, response_transform
        self.smoothing, self.method, self.alpha, self.L1_wt = smoothing, method, alpha, L1_wt
        self.namespace, self.n_jobs, self.missing = namespace, n_jobs, missing

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.input_tags.categorical = True
        tags.regressor_tags.poor_score = True  # the score is a log-likelihood, and not R²
        return tags

    def _frame(self, X: Any) -> pd.DataFrame:
        """Columns that lack distinct names of text are matched by position."""
        if _is_table(X):
            frame = intake.as_frame(X)
            if _named(frame) and (
                not hasattr(self, "results_")
                or hasattr(self, "feature_names_in_")
                or set(self.results_._fit.spec.design.kinds) <= set(frame.columns)
            ):
                return frame
        else:
            frame = pd.DataFrame(_as_array(X))
        names = [f"x{k}" for k in range(frame.shape[1])]
        if hasattr(self, "results_"):
            if len(names) != self.n_features_in_:
                raise DataError(
                    f"X has {len(names)} features, but {type(self).__name__} is expecting "
                    f"{self.n_features_in_} features as input."
                )
            names = list(getattr(self, "feature_names_in_", names))
        return frame.set_axis(names, axis=1)

    def _observed(self, frame: pd.DataFrame, y: Any, weight: Any) -> pd.DataFrame:
        """As everywhere in scikit-learn, rows are matched by position."""
        frame = frame.reset_index(drop=True)
        columns = {self._response: y, _WEIGHT: weight}
        if _is_survival(y):
            columns[_EVENT], columns[self._response] = _event_and_time(y)
        for name, values in columns.items():
            if values is not None:
                if not isinstance(getattr(values, "dtype", None), _MAY_BE_ORDERED):
                    values = np.asarray(values)
                    values = column_or_1d(values, warn=True) if name == self._response else values
                if np.shape(values) == (len(frame),):
                    values = pd.Series(values).reset_index(drop=True)
                what = "sample_weight" if name == _WEIGHT else name
                frame[name] = Selection.all_of(frame).values(values, what)
        return frame

    def fit(
        self, X: Any, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> CDERegressor:
        """Fit. Without ``y``, the response is read from ``X``.

        For right-censored times, ``y`` is scikit-survival's structured array of (event, time).
        """
        for name in ("results_", "feature_names_in_"):
            self.__dict__.pop(name, None)
        frame = self._frame(X)
        formula = self.formula or _default_formula(frame)
        keywords = {"support": self.support, "transform": self.response_transform}
        if y is None and self.formula is None:
            raise DataError(
                "With no formula, CDERegressor requires y to be passed, but the target y is None."
            )
        if len(frame) == 1:
            raise DataError("There are too few rows: a fit needs more than 1 sample.")
        self._response = parser.response_name(formula) if y is not None else ""
        if y is not None:
            formula = _on_the_targets_scale(formula, self._response, keywords)
        data = self._observed(frame, y, sample_weight)
        keywords["sampling_weights"] = None if sample_weight is None else _WEIGHT
        keywords["event"] = _EVENT if _is_survival(y) else None
        try:
            self.results_ = self._fit(formula, data, keywords)
        except NoMaximumError as error:
            if self.formula is not None or data[self._response].dtype.kind not in "fiu":
                raise
            exact = data[self._response]
            noise = _BLUR * exact.std() * own_stream(0).standard_normal(len(data))
            data[self._response] = exact + noise
            self.results_ = self._fit(formula, data, keywords)
            warn(
                f"{error} So that it can predict, the estimator has added noise of {_BLUR:g} "
                f"standard deviations to y. Its spreads and scores mean nothing.",
                InferenceWarning,
            )
        self._response = self.results_._fit.spec.design.response.columns[0]
        self.n_features_in_ = frame.shape[1]
        if _is_table(X) and _named(intake.as_frame(X)):
            self.feature_names_in_ = np.array(frame.columns, dtype=object)
        return self

    def _fit(self, formula: str, data: pd.DataFrame, keywords: Mapping[str, Any]) -> CDEResults:
        model = CDEModel(
            formula, data, missing=self.missing, eval_env=self.namespace or {}, **keywords
        )
        if self.alpha and self.formula is None:
            warn("alpha is not used: the default model chooses its own penalties.", FormulaWarning)
        elif self.alpha:
            return model.fit_regularized(self.alpha, self.L1_wt, n_jobs=self.n_jobs, progress=False)
        return model.fit(self.method, smoothing=self.smoothing, n_jobs=self.n_jobs, progress=False)

    def predict_distribution(self, X: Any) -> ConditionalDistribution:
        """Each row's fitted distribution."""
        check_is_fitted(self, "results_")
        return self.results_.get_distribution(self._frame(X))

    def predict(self, X: Any) -> Array:
        """Conditional means. Ordered labels count as themselves if numbers, or else as 0, 1, 2."""
        return self.predict_distribution(X).mean()

    def predict_quantiles(self, X: Any, q: ArrayLike = (0.1, 0.5, 0.9)) -> Array:
        """Conditional quantiles, one column a level."""
        return self.predict_distribution(X).ppf(np.asarray(q)[..., None]).T

    def score(
        self, X: Any, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """The mean log-likelihood of complete rows; higher is better."""
        check_is_fitted(self, "results_")
        fit, frame = self.results_._fit, self._observed(self._frame(X), y, sample_weight)
        if fit.spec.sample_summary.roles.event and _EVENT not in frame.columns:
            frame[_EVENT] = True
        elif _is_survival(y) and not fit.spec.sample_summary.roles.event:
            raise DataError("y is an (event, time) array, but the fit had no censoring.")
        rows = diagnostics.observed(fit, frame)
        with job():
            law = fit.law(rows.frame)
            logs = diagnostics.log_likelihoods(law, rows)
        law.notes.flush()
        if sample_weight is None:
            return float(logs.mean())
        weights = checked_weights(frame[_WEIGHT].iloc[rows.position], "sample_weight")
        if not weights.any():
            raise DataError("sample_weight must be above zero for some complete row.")
        return float(np.average(logs[weights > 0], weights=weights[weights > 0]))


def _is_table(X: Any) -> bool:
    table = isinstance(X, pd.DataFrame | Mapping) or hasattr(X, "to_pandas")
    return table and not sparse.issparse(X)


def _named(frame: pd.DataFrame) -> bool:
    return frame.columns.is_unique and all(isinstance(name, str) for name in frame.columns)


def _as_array(X: Any) -> Array:
    """scikit-learn's own checks of shape and type. Missing values and labels are left to us."""
    X = X.toarray() if sparse.issparse(X) else X
    known = inspect.signature(check_array).parameters
    finite = "ensure_all_finite" if "ensure_all_finite" in known else "force_all_finite"
    try:
        X = np.array(X, dtype=object) if isinstance(X, list) else X
        found = check_array(X, dtype=None, **{finite: False})
    except ValueError as error:
        raise DataError(str(error)) from error
    if found.dtype == object and not all(map(pd.api.types.is_hashable, found.flat)):
        raise TypeError("Each value of the X argument must be a string or a number.")
    return found


def _is_survival(y: Any) -> bool:
    return isinstance(y, np.ndarray) and y.dtype.names is not None


def _event_and_time(y: Any) -> tuple[Array, Array]:
    fields = sorted((y[name] for name in y.dtype.names), key=lambda field: field.dtype != bool)
    if [field.dtype == bool for field in fields] != [True, False]:
        raise DataError("A structured y needs two fields: a boolean event, and a time.")
    return fields[0], fields[1]


def _on_the_targets_scale(formula: str, name: str, keywords: dict[str, Any]) -> str:
    """The same model with the target itself on the left; ``keywords`` are changed to match."""
    left, _, right = formula.partition("~")
    tree = ast.parse(left.strip(), mode="eval").body
    function = ast.unparse(tree.func) if isinstance(tree, ast.Call) else ""
    if isinstance(tree, ast.Name) or function == "Q":
        return formula
    inner = ast.get_source_segment(left.strip(), tree.args[0]) if function else ""  # type: ignore[attr-defined]
    plain = inner == name or str(inner).startswith("Q(") and str(inner).count("(") == 1
    if function not in ("np.log", "numpy.log") or not plain or keywords["transform"] is not None:
        raise FormulaError(
            f"The formula's left side is {left.strip()}, so predictions and scores would not be on "
            f'the scale of {name}. Write {name} there, and use response_transform="log" or '
            "scikit-learn's TransformedTargetRegressor."
        )
    keywords["transform"] = "log"
    if isinstance(keywords["support"], tuple | list):
        keywords["support"] = tuple(np.exp(keywords["support"]))
    return re.sub(rf"{function}\(\s*{re.escape(str(inner))}\s*\)", lambda _: str(inner), formula)


def _default_formula(frame: pd.DataFrame) -> str:
    response = "y"
    while response in frame.columns:
        response += "_"
    return f"{response} ~ ."
