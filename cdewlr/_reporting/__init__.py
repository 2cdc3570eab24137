"""Tables, plots and saved files."""
