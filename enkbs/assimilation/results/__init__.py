"""What is kept of a run, with its scores and diagnostics."""
