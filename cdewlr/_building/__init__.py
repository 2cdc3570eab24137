"""From a table and a formula to a model's columns, support and nodes."""
