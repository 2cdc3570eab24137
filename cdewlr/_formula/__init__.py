"""Data intake and formulas: the only layer that knows Patsy and column names."""
