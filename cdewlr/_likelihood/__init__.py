"""The likelihood and its quadrature, on plain arrays. Data rows run along the last axis."""
