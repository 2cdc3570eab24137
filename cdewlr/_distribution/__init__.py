"""The fitted distribution of some rows, and the quantities that can be read from it."""
