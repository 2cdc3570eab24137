"""A fit held against its own rows, and corrected if it contradicts them."""
