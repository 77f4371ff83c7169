"""Opens users' files: size limits and character encodings, in one place."""

import codecs
import json
import os
import re
from pathlib import Path
from typing import Any

from ato_advisor.runtime.errors import refuse

MB = 1_000_000
MAX_DOCUMENT_BYTES = 20 * MB
ENCODING_VARIABLE = "ATO_ENCODING"  # what --encoding sets, so that child processes read alike
NAME_THE_ENCODING = "save it as UTF-8, or name its encoding with --encoding"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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


def _decoded(data: bytes, encoding: str) -> str | None:
    try:
        return codecs.getincrementaldecoder(encoding)().decode(data)  # a sample may end inside a character
    except UnicodeError:
        return None


def _is_chinese(data: bytes) -> bool:
    """Whether bytes that are not UTF-8 read as GBK. Accented Latin letters stand alone; GBK's high bytes pair up."""
    if _decoded(data, "gb18030") is None:
        return False
    pairs = re.findall(rb"[\xa1-\xf7][\xa1-\xfe]", data)
    paired = 2 * len(pairs)
    inside_words = len(re.findall(rb"[a-z][\xc0-\xff]{2}[a-z]", data)) * 2  # as in "Conceição"
    rare = sum(pair[0] > 0xD7 for pair in pairs)  # where Cyrillic falls
    return (rare < 2 or rare < 0.2 * paired) and paired - inside_words > 0.7 * len(re.findall(rb"[\x80-\xff]", data))


def _is_western(data: bytes) -> bool:
    """Other alphabets also decode as cp1252, but into long runs of accented letters."""
    return _decoded(data, "cp1252") is not None and not re.search(rb"[\xc0-\xff]{4}|[\x80-\x9f][\x80-\xff]{2}", data)


def check_encoding(name: str, file: object) -> str:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise refuse(file, "", f"unknown encoding {name!r}") from None
    return name


def told_encoding() -> str | None:
    """For every file that is not plainly Unicode."""
    name = os.environ.get(ENCODING_VARIABLE)
    return check_encoding(name, ENCODING_VARIABLE) if name else None


def detect_encoding(sample: bytes, file: object, declared: str | None = None, lenient: bool = False) -> str:
    """The encoding of a file that starts with `sample`: its mark, its own declared one, UTF-8, GBK or cp1252.

    With `lenient`, UTF-8 may have stray bytes.
    """
    for mark, encoding in _MARKS:
        if sample.startswith(mark):
            return encoding
    if declared:
        return check_encoding(declared, file)
    head = sample[:4096]
    if head.count(0) > len(head) / 8:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    told, as_utf8 = told_encoding(), _decoded(sample, "utf-8")
    if told and (as_utf8 is None or (len(sample) >= MB and as_utf8 == _decoded(sample, told))):
        return told
    if as_utf8 is not None:
        return "utf-8"
    if len(re.findall("[\xa0-\uffff]", text := sample.decode("utf-8", "replace"))) > 3 * text.count("\ufffd"):
        if lenient:
            return "utf-8"
        line = text[: text.index("\ufffd")].count("\n") + 1
        raise refuse(file, f"line {line}", "is UTF-8 but for a stray byte here")
    if _is_chinese(sample):
        return "gb18030"
    if _is_western(sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    guess = from_bytes(sample[:100_000]).best()
    hint = f"it may be {guess.encoding}" if guess else "it may not be text at all"
    raise refuse(file, "", f"is not UTF-8, UTF-16, GBK or cp1252 ({hint}); {NAME_THE_ENCODING}")


def read_text(path: Path, max_bytes: int = MAX_DOCUMENT_BYTES) -> str:
    check_size(path, max_bytes)
    data = path.read_bytes()
    encoding = detect_encoding(data, path)
    try:
        text = data.decode(encoding)
    except UnicodeError as error:
        raise refuse(path, "", f"is not valid {encoding}: {error}") from None
    return re.sub(r"\r\n?", "\n", text).lstrip("\ufeff").rstrip("\x1a\x00")


def read_json(path: Path) -> Any:
    try:
        return json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise refuse(path, f"line {error.lineno}, column {error.colno}", f"not JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise refuse(path, "", "is nested too deeply, or holds a number with too many digits") from None
