"""Observing a grid: each value is interpolated at its site, and localized there."""
