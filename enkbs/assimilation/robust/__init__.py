"""The default scheme, which builds the stages that a plan names and runs them over a record."""
