"""What is computed from a fit: distributions, covariances, bands and effects."""
