"""The SDE type, equations from text, the built-in systems and simulation."""
