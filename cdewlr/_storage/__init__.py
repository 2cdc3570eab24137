"""Saved files: their schema, the archive that holds them, and migrations."""
