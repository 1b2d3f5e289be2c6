"""A model with its record, and the role of each column."""
