"""Questions about a fit: predictions, bands, tests, effects and diagnostics."""
