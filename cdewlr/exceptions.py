"""Errors and warnings. Every error is a :class:`CDEError`, and so a ``ValueError``."""

from statsmodels.tools import sm_exceptions as _sm


class CDEError(ValueError):
    """Base class of the errors that cdewlr raises."""


class FormulaError(CDEError):
    """The formula does not define a usable kernel."""


class DataError(CDEError):
    """A column is missing, misread, or holds values that cannot be used."""


class SupportError(CDEError):
    """The support is invalid, or does not suit the responses or the kernel."""


class NormalizationError(CDEError):
    """The density has no finite integral on the support."""


class NoMaximumError(CDEError):
    """The likelihood has no finite, unique maximum."""


class SizeError(CDEError):
    """The problem is past one of the stated limits."""


class UnsupportedError(CDEError):
    """Two features were asked for that do not work together."""


class StorageError(CDEError):
    """Results cannot be saved, or a saved file cannot be read."""


class CDEWarning(UserWarning):
    """Base class of the warnings that cdewlr gives."""


class ConvergenceWarning(CDEWarning, _sm.ConvergenceWarning):
    """The fit stopped short of the maximum."""


class IntegrationWarning(CDEWarning):
    """An integral is inaccurate or infinite."""


class SupportWarning(CDEWarning):
    """A response lies outside the support, or does not suit it."""


class FormulaWarning(CDEWarning):
    """The formula probably does not mean what was intended."""


class InferenceWarning(CDEWarning):
    """A test or covariance is less trustworthy than it looks."""


class ExtrapolationWarning(CDEWarning):
    """An answer rests on covariates, or on a tail, that the data did not reach."""


class MisfitWarning(CDEWarning):
    """A model that was partly left to the defaults contradicts the rows that it was fitted to."""
