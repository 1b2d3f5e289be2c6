"""A particle method: the forecast of the default scheme, with weights in place of its analysis."""
