"""Predict, update, regress: the ensemble filter and smoother that takes any record."""
