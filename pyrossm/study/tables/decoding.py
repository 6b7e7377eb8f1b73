"""Files to bytes and bytes to text, for data and configs alike."""

import codecs
import stat
from pathlib import Path

from pyrossm.errors import DataError, PyroSSMError, suggest
from pyrossm.study import limits

# The UTF-32 marks come first, as the little-endian one begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850"),
)


def read_bytes(path: Path, limit: int, error: type[PyroSSMError]) -> bytes:
    """The content of an ordinary file of at most `limit` bytes."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise error(f"{path} is a folder or a device, not a file.")
        limits.check(status.st_size, limit, f"{path} has {{}} bytes", error=error)
        return path.read_bytes()
    except FileNotFoundError:
        raise error(f"{path} does not exist. {_neighbours(path)}".rstrip()) from None
    except (OSError, ValueError) as problem:
        raise error(f"{path} cannot be read: {getattr(problem, 'strerror', problem)}.") from None


def _neighbours(path: Path) -> str:
    try:
        names = [other.name for other in path.parent.iterdir() if other.suffix == path.suffix]
    except OSError:
        return ""
    return suggest(path.name, names) if names else ""


def unicode_encoding(raw: bytes) -> str | None:
    """The Unicode encoding of `raw`, or None where it must be a code page."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    start = raw[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    if raw.isascii():
        return "utf-8"
    # UTF-8 with a few stray bytes is damaged UTF-8: a code page would garble its good letters.
    text = raw.decode("utf-8", "ignore")
    stray = len(raw) - len(text.encode("utf-8"))
    letters = len(text) - len(text.encode("ascii", "ignore"))
    return "utf-8" if letters >= stray else None


def decode(raw: bytes, encoding: str, name: str, error: type[PyroSSMError]) -> str:
    """Text without its byte-order mark, or the end mark of DOS."""
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as problem:
        line = raw[: problem.start].decode(encoding, "replace").count("\n") + 1
        raise error(
            f"{name}, line {line}: the byte {raw[problem.start]:#04x} is not {encoding} text. "
            f"Save the file as UTF-8{', or set `encoding`' * (error is DataError)}."
        ) from None
    except UnicodeError:
        raise error(f"{name} is not {encoding} text. Save the file as UTF-8.") from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise error(f"{name} is not a text file: it holds zero bytes.")
    return text
