"""A particle method: the default scheme's propagator, with weights in place of its update."""
