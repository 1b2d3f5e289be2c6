"""Read the options that a command line or a study file gives as one piece of text."""

import re
from typing import Any

from enkbs.base.options import option
from enkbs.errors import InputError


def terms(text: str | None) -> int | list[str] | None:
    """Read a degree, or terms between commas. A comma within brackets belongs to its term."""
    if text is None or text.strip().isdigit():
        return None if text is None else int(text)
    found, depth = [""], 0
    for letter in text:
        depth += (letter in "([") - (letter in ")]")
        found[-1:] = [found[-1], ""] if letter == "," and not depth else [found[-1] + letter]
    return [one.strip() for one in found if one.strip()]


def radii(text: str) -> Any:
    """Read `5`, `5,40` by axis, or `eddy=5,basin=40,60` by field and axis."""
    try:
        if "=" not in text:
            found = tuple(map(float, text.split(",")))
            return found[0] if len(found) == 1 else found
        fields = (part.split("=") for part in re.split(r",(?=[^,]*=)", text))
        return {name.strip(): tuple(map(float, numbers.split(","))) for name, numbers in fields}
    except ValueError:
        raise InputError(
            f"{option('radius')} takes a number, one for each axis as 5,40, or those of each field "
            f"as eddy=5,basin=100; not {text!r}."
        ) from None


def count_or_file(text: str) -> float | str:
    """Read the value of `withhold`. A fraction is read too, so that it is refused as a number."""
    if not text.lstrip("-").replace(".", "", 1).isdigit():
        return text
    return float(text) if "." in text else int(text)
