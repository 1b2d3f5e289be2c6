"""When a model's `initial` holds."""

import re
from contextlib import suppress
from datetime import date, datetime
from typing import Any

import numpy as np

from enkbs.errors import InputError
from enkbs.models.evaluation import number

_LIKE_A_DATE = re.compile(r"\d{4}[-/.]\d\d?[-/.]|\d{4}[-/]\d\d?$|\d\d?[-/.]\d\d?[-/.]\d")


def read_start(start: Any, time_unit: str | None) -> float | datetime | None:
    if start is None:
        return None
    text = str(start).strip()
    if not (isinstance(start, date | np.datetime64) or _LIKE_A_DATE.match(text)):
        return number(start, "start, if it is not a date such as 1999-12-31,")
    if time_unit is None:
        raise InputError("start is a date, so the model needs a time_unit.")
    with suppress(ValueError):
        return datetime.fromisoformat(f"{text}-01" if len(text) == 7 else text)
    raise InputError(f"Write the start as 1999-12-31 or 1999-12-31 23:00+01:00, not {text[:40]!r}.")
