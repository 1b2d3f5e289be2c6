"""The distributions that a measurement may have: one file for each, and the list of them."""
