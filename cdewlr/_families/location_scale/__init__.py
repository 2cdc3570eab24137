"""The location-scale family: covariates move and stretch one density, called the shape.

With z = (T(y) - m(x)) / σ(x), the density is T′(y) / σ(x) · exp(e(x, z)) / Z(x). The location m and
the log scale log σ are linear predictors, and the shape's exponent e is a kernel in z.
"""
