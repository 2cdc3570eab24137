"""The engine for every regression: additive predictors, and the sums that any family needs."""
