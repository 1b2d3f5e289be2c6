"""The defaults that Python, the command and the workflow share."""

from typing import Final

METHOD: Final = "enkbs"
SCHEME: Final = "robust"
MEMBERS = 100
INFLATION = 1.0
INFLATION_RATE = 0.0
SEED = 0
THIN = 1
ITERATIONS = 50  # of discovery by entropy
THRESHOLD = 1e-3  # likewise
MOST_ITERATIONS = 300  # of a fit, or of discovery by likelihood
LEVEL = 0.01  # the chance of any false link in a graph
