"""The saved records of models and fits. See ``schema``."""

from __future__ import annotations

from cdewlr._distribution import training_range
from cdewlr._fitting import locations
from cdewlr._likelihood import kernels
from cdewlr._models import fit, hurdle, regression, specification
from cdewlr._regression import constraints, kernel_shape, learned_shape, placement, shapes
from cdewlr._regression.design import RegressionDesign
from cdewlr._smooths import standard

VERSION = 2

_STRUCTURE = (
    "design support center nodes fixed quadrature coordinates aliased census=sample_summary ties "
    "expansion reach=training_range atoms"
)
_FIT = (
    "structure=spec coordinates phi llf information covariance nodes convergence freedom=edf "
    "ridge lasso smoothing steps held"
)
MODEL_RECORDS: dict[str, tuple[type, str]] = {
    # Models and fits
    "structure": (specification.Specification, _STRUCTURE),
    "reach": (training_range.TrainingRange, "covariates responses hidden confined window"),
    "expansion": (specification.Expansion, "formula notes"),
    "covariance": (fit.Covariance, "kind root description meat draws groups df use_t"),
    "convergence": (
        fit.Convergence,
        "method variant failure history quadrature_nodes integration_error",
    ),
    "fit": (fit.Fit, _FIT),
    "locations": (locations.Locations, "h log_area index coordinates aliased dropped"),
    "process fit": (locations.ProcessFit, "params root convergence llf nobs area dropped aliased"),
    # Regression formulas
    "regression design": (RegressionDesign, "formula response transform location scale shape"),
    "fixed shape": (shapes.FixedShape, "name"),
    "student shape": (shapes.StudentShape, "most_df"),
    "kernel shape": (kernel_shape.KernelShape, "design coordinates"),
    "learned shape": (learned_shape.LearnedShape, "base turn anchor spline drifts drift_width"),
    "drift": (learned_shape.Drift, "name term column mean unit lower upper"),
    "standard spline": (standard.StandardSpline, "reach coefficients centre"),
    "covariates": (kernels.Covariates, "a extra"),
    "pins": (constraints.Constraints, "entries conditions weights reference"),
    "taper": (placement.Taper, "residuals least bend"),
    "regression structure": (
        regression.RegressionSpecification,
        f"{_STRUCTURE} pins=constraints reference first strengths extent",
    ),
    "regression fit": (
        regression.RegressionFit,
        f"{_FIT} params jacobian tilt taper widening",
    ),
    "hurdle design": (hurdle.HurdleDesign, "formula response transform location scale shape odds"),
    "hurdle structure": (hurdle.HurdleSpecification, f"{_STRUCTURE} body odds"),
    "hurdle fit": (hurdle.HurdleFit, f"{_FIT} body odds"),
}
