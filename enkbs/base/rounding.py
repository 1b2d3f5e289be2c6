"""Numbers for people to read."""

import math


def to_match(value: float, error: float) -> str:
    """The value, to the second digit of its error."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.4g}"
    last = math.floor(math.log10(error)) - 1
    if -8 <= last <= 3:
        return f"{round(value, -last) + 0.0:.{max(-last, 0)}f}"
    digits = math.floor(math.log10(abs(value) or error)) - last
    return f"{value:.{min(max(digits, 0), 16)}e}"


def plus_minus(value: float, error: float) -> str:
    return f"{to_match(value, error)} ± {to_match(error, error)}"
