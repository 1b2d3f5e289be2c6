"""The functions that users call. Each takes a model and observations in any accepted form.

Each has a module of its own, so that a step of a study depends only on the code that it can run.
"""
