"""Regress: link the members of each time to those of the next, and go back along the links."""
