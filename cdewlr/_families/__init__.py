"""The families of regression: each gives a row's log-likelihood and its distribution."""
