"""Figures for any model's results."""
