"""From a formula's text to the columns that it stands for."""
