"""Model discovery: choose the terms of the equations, by likelihood or by causation entropy."""
