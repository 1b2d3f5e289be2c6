"""Studies: the workflow on a user's own models and records."""
