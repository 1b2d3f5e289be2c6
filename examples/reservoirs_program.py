"""A stand-in for a program of your own, in any language. It knows nothing of enkbs.

    python reservoirs_program.py INPUT OUTPUT

INPUT has the levels of two reservoirs, the days to run, and the rate at which the upper one drains.
OUTPUT gets the two levels after those days.
"""

import math
import sys
from pathlib import Path

STEPS = 100

upper, lower, days, rate = map(float, Path(sys.argv[1]).read_text().split())
if min(upper, lower) < 0:
    sys.exit("A level is negative.")
for _ in range(STEPS):
    flow = rate * math.sqrt(upper)
    upper = max(upper + (1 - flow) * days / STEPS, 0)
    lower += (flow - 0.5 * lower) * days / STEPS
Path(sys.argv[2]).write_text(f"{upper!r} {lower!r}\n")
