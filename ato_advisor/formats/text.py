"""Opens users' files: size limits and character encodings, in one place."""

import codecs
import io
import json
import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ato_advisor.runtime.errors import Fault, InputWarning, refuse

MB = 1_000_000
MAX_DOCUMENT_BYTES = 20 * MB
ENCODING_VARIABLE = "ATO_ENCODING"  # what --encoding sets, so that child processes read alike
NAME_THE_ENCODING = "save it as UTF-8, or name its encoding with --encoding"

# A few station names are too little text to tell a hundred encodings apart, so the choice is among these.
_CANDIDATES = ["utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be", "gb18030", "cp1252"]
# charset-normalizer reads only a few short extracts, so long runs of ASCII are cut out. Four bytes at a time keeps
# UTF-16 and UTF-32 aligned.
_LONG_ASCII = re.compile(rb"(?<=[\t-~]{8})(?:[\t-~]{4})+(?=[\t-~]{8})")

Warn = Callable[[Fault], object]


def warn_user(fault: Fault) -> None:
    """Issues a warning for a reader that keeps no list of them. The commands print it like their own."""
    warnings.warn(str(fault), InputWarning, stacklevel=2)


def check_size(path: Path, max_bytes: int) -> None:
    """Refuses what is missing, not a plain file, or too large."""
    try:
        if not path.is_file():
            raise refuse(path, "", "is not a file" if path.exists() else "no such file")
        size = path.stat().st_size
        path.open("rb").close()
    except (OSError, ValueError) as error:
        raise refuse(path, "", f"cannot be read: {getattr(error, 'strerror', error)}") from None
    if size > max_bytes:
        raise refuse(path, "", f"is {size / MB:.0f} MB; the limit is {max_bytes / MB:.0f} MB")


def check_encoding(name: str, file: object) -> str:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise refuse(file, "", f"unknown encoding {name!r}") from None
    return name


def _is_utf8(data: bytes) -> bool:
    """Says whether the data is certainly UTF-8. Data with zero bytes in it may be UTF-16."""
    try:
        return "\0" not in data.decode()
    except UnicodeError:
        return False


def encoding_of(data: bytes, file: object, warn: Warn, declared: str | None = None, whole: bool = True) -> str:
    """Chooses a file's encoding: UTF-8, or else the one that the user names, or else charset-normalizer's guess.

    A byte order mark overrides the user. `declared` was given for this file, whereas --encoding is given for all files,
    so it leaves those in UTF-8 alone.
    """
    told = declared or os.environ.get(ENCODING_VARIABLE)
    told = told and check_encoding(told, file if declared else ENCODING_VARIABLE)
    may_differ = declared or (told and not whole and data.isascii())
    if data.startswith(codecs.BOM_UTF8) or (_is_utf8(data) and not may_differ):
        return "utf-8-sig"
    from charset_normalizer import from_bytes

    guess = from_bytes(_LONG_ASCII.sub(b"", data), cp_isolation=_CANDIDATES, preemptive_behaviour=False).best()
    if told and not (guess and guess.bom):
        return told
    if guess is None:
        raise refuse(file, "", f"is not UTF-8, UTF-16, GBK or cp1252; {NAME_THE_ENCODING}")
    name = codecs.lookup(guess.encoding).name
    if name != "utf-8":
        remedy = "" if guess.bom else f"; if names look wrong, {NAME_THE_ENCODING}"
        warn(Fault(str(file), "", f"is read as {name}{remedy}"))
    return name


def read_text(path: Path, warn: Warn = warn_user) -> str:
    check_size(path, MAX_DOCUMENT_BYTES)
    data = path.read_bytes()
    encoding = encoding_of(data, path, warn)
    try:
        text = io.TextIOWrapper(io.BytesIO(data), encoding).read()
    except UnicodeError as error:
        raise refuse(path, "", f"is not valid {encoding}: {error}") from None
    return text.lstrip("\ufeff").rstrip("\x1a\x00")


def read_json(path: Path) -> Any:
    try:
        return json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise refuse(path, f"line {error.lineno}, column {error.colno}", f"not JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise refuse(path, "", "is nested too deeply, or holds a number with too many digits") from None
