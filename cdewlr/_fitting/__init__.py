"""Build a model from a formula and data, fit it, and estimate its covariance."""
