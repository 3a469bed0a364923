"""A config in, results out."""
