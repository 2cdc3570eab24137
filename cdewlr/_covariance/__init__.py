"""The covariance of an estimate."""
