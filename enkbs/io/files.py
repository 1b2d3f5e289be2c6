"""Reading text in whatever encoding it has, and writing a file whole or not at all."""

import codecs
import errno
import glob
import os
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from enkbs.errors import EnkbsError, InputError

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "mac_roman", "cp932", "gbk", "latin-1")
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or a zip archive, not text",
    b"\xd0\xcf\x11\xe0": "an old spreadsheet; save it as .xlsx or CSV",
    b"\x1f\x8b": "compressed; unpack it first",
}


def read_bytes(path: Path, limit: int, count: int | None = None) -> bytes:
    """Read the file, or its first `count` bytes. Refuse one that is larger than `limit`."""
    try:
        with path.open("rb") as file:
            fits = os.fstat(file.fileno()).st_size <= limit
            data = file.read(count or limit + 1) if fits else b""
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if not fits or len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit // 10**6:,} MB.")
    return data


def read_text(path: Path, limit: int, expected: Iterable[str] = ()) -> str:
    return decode(read_bytes(path, limit), path, expected)


def decode(data: bytes, path: Path, expected: Iterable[str] = ()) -> str:
    """Return text with \\n line ends. Of the legacy code pages, one that spells `expected` wins."""
    for signature, kind in _NOT_TEXT.items():
        if data.startswith(signature):
            raise InputError(f"{path} is {kind}.")
    encodings = [encoding for mark, encoding in _BYTE_ORDER_MARKS.items() if data.startswith(mark)][
        :1
    ]
    even = data[:400:2].count(0)
    odd = data[1:400:2].count(0)
    if not encodings and max(even, odd) > len(data[:400]) / 4:
        encodings = ["utf-16-be" if even > odd else "utf-16-le"]
    text = _decode(data, encodings or ["utf-8-sig"])
    if text is None and not encodings:
        names = [name for name in expected if not name.isascii()]
        pages = sorted(
            _CODE_PAGES,
            key=lambda page: -sum(n in data[:65536].decode(page, "ignore") for n in names),
        )
        text = _decode(data, pages)
    if text is None or "\0" in text:
        raise InputError(f"{path} is not a text file, or it is damaged.")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")


def _decode(data: bytes, encodings: Iterable[str]) -> str | None:
    for encoding in encodings:
        with suppress(UnicodeError):
            return data.decode(encoding)
    return None


@contextmanager
def atomically(path: str | Path) -> Iterator[Path]:
    """Yield a temporary file, which takes the place of `path` once it is complete."""
    path = Path(path)
    own = f".{path.name}.{os.getpid()}."
    temporary = path.with_name(f"{own}{threading.get_ident()}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        for stale in path.parent.glob(f".{glob.escape(path.name)}.*.part"):
            if not stale.name.startswith(own):  # from a killed run, not from another thread
                stale.unlink(missing_ok=True)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "Free some disk space, or write elsewhere" if full else "Check the folder"
        raise EnkbsError(
            f"Cannot write {path}: {error.strerror}. {remedy}, and run again."
        ) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_text(text: str, path: str | Path) -> None:
    with atomically(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")


def require_unlocked(path: str | Path) -> None:
    """HDF5 gives one error for a damaged file and for one that another program is writing."""
    if sys.platform == "win32":
        return
    import fcntl

    with Path(path).open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"{path} is locked by a program that has it open for writing. Close it there."
            ) from None
        except OSError:
            return  # this file system has no locks
