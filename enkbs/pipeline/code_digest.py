"""A digest of the code that a job can run, which no comment or docstring changes.

A regular expression finds them, since parsing the library would slow every start of Snakemake. It
errs only by keeping a docstring in an unusual place, which costs a rerun and nothing else.
"""

import hashlib
import re
from functools import cache
from pathlib import Path

from enkbs.base.digest import closure

_LONG_STRING = r'"""(?:[^"\\]++|\\.|"(?!""))*+"""'
_SHORT_STRING = r'"(?:[^"\\\n]++|\\.)*+"'
_STRINGS = [
    one.replace('"', quote) for one in (_LONG_STRING, _SHORT_STRING) for quote in ("'", '"')
]
_DOCSTRING = rf"(?:\A|(?<=:\n)) *+r?{_LONG_STRING}\n"
_EMPTY_LINE = r"^ *+(?:#[^\n]*+)?\n"
_COMMENT = r"(?<! ) *+#[^\n]*+"
# Strings are matched so that nothing inside one is taken for a comment or an empty line.
_PART = re.compile(
    f"{_DOCSTRING}|{_EMPTY_LINE}|{_COMMENT}|({'|'.join(_STRINGS)})", re.DOTALL | re.MULTILINE
)


def without_remarks(source: str) -> str:
    """Remove the comments, the docstrings and the empty lines."""
    return _PART.sub(r"\1", source)


@cache
def _digest_of_file(path: Path) -> str:
    return hashlib.sha256(without_remarks(path.read_text(encoding="utf-8")).encode()).hexdigest()


@cache
def code_digest(path: Path, unused: tuple[str, ...] = ()) -> str:
    """Digest a script and all that it imports, except the modules that are named in `unused`."""
    parts = sorted(map(_digest_of_file, closure(path, unused)))
    return hashlib.sha256("".join(parts).encode()).hexdigest()[:16]
