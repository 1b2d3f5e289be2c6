"""Observe: what the members predict for each value, and the update by that one number."""
