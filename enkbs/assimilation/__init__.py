"""The estimators, one to a folder, and what they share: the problem, recording, diagnostics."""
