"""Propagate: carry the members from one time of the record to the next."""
