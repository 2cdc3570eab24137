"""A link for the mean: f(y | x) = f0(y) exp(τ y) / Z(τ), with τ such that link(E y) = η."""

from cdewlr._families.tilted.family import Tilted

__all__ = ["Tilted"]
