"""Text and tables as HTML, for a notebook. Whatever a user wrote stays text."""

from html import escape

import pandas as pd

MOST_ROWS = 60


def as_html(*parts: str | pd.DataFrame) -> str:
    return "\n".join(
        f"<pre>{escape(part)}</pre>"
        if isinstance(part, str)
        else part.to_html(float_format="{:.3g}".format, max_rows=MOST_ROWS, na_rep="")
        for part in parts
        if len(part)
    )
