"""The records of a model: its specification before θ, and its fit."""
