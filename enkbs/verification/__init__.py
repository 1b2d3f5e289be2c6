"""Scores of a model on values that it has not seen, beside those of simple rivals."""
