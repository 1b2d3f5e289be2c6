"""Resume the filter from the end of an earlier result."""
