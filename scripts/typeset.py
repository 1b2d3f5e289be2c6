"""A hook for MkDocs. It turns `math` blocks into MathML, which needs no script and no network."""

import re
from typing import Any

from latex2mathml.converter import convert

_BLOCK = re.compile(r"^```math\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def on_page_markdown(markdown: str, **_: Any) -> str:
    return _BLOCK.sub(
        lambda m: f'<div class="math">{convert(m[1], display="block")}</div>', markdown
    )
