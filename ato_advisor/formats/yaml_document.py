"""Reads YAML with every value kept as text, and remembers the line of each.

YAML's own typing would turn 7:00 into 420, the station NO into false and 007 into 7. The schema knows better.
"""

import re
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from typing import Any

import yaml

from ato_advisor.formats.text import Warn, read_text, warn_user
from ato_advisor.runtime.errors import InputError, refuse

MAX_DEPTH = 20
MAX_VALUES = 1_000_000  # with aliases expanded
MAX_ALIASES = 10_000

KeyPath = tuple[str | int, ...]
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


@dataclass
class Document:
    data: Any
    lines: dict[KeyPath, int] = field(default_factory=dict)
    assumed: list[KeyPath] = field(default_factory=list)  # keys with a comment that says "assumed"
    remarks: str = ""  # the comment at the top


class _Builder:
    def __init__(self, file: object, text: str) -> None:
        self.file = file
        self.events = yaml.parse(text, Loader=_LOADER)
        self.lines: dict[KeyPath, int] = {}
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.values = 0
        self.aliases = 0

    def fault(self, event: Any, cause: str) -> InputError:
        return refuse(self.file, f"line {event.start_mark.line + 1}", cause)

    def document(self) -> Any:
        next(self.events)
        if not isinstance(next(self.events), yaml.DocumentStartEvent):
            raise refuse(self.file, "", "is empty")
        data = self.value(next(self.events), ())
        next(self.events)
        if isinstance(next(self.events), yaml.DocumentStartEvent):
            event = next(self.events)
            if not (isinstance(event, yaml.ScalarEvent) and event.value == ""):
                raise self.fault(event, "a second YAML document starts here; a file holds one")
        return data

    def value(self, event: Any, path: KeyPath) -> Any:
        if len(path) > MAX_DEPTH:
            raise self.fault(event, f"nested more than {MAX_DEPTH} deep")
        self.lines.setdefault(path, event.start_mark.line + 1)
        before = self.values
        self.values += 1
        value: Any
        if isinstance(event, yaml.AliasEvent):
            value = self.alias(event)
        elif isinstance(event, yaml.ScalarEvent):
            value = None if not event.style and event.value in ("", "~", "null") else event.value.strip()
        elif isinstance(event, yaml.SequenceStartEvent):
            value = []
            while not isinstance(item := next(self.events), yaml.SequenceEndEvent):
                value.append(self.value(item, (*path, len(value))))
        else:
            value = self.mapping(path)
        if self.values > MAX_VALUES:
            raise self.fault(event, f"more than {MAX_VALUES:,} values, with aliases expanded")
        if event.anchor and not isinstance(event, yaml.AliasEvent):
            self.anchors[event.anchor] = (value, self.values - before)
        return value

    def alias(self, event: Any) -> Any:
        if event.anchor not in self.anchors:
            raise self.fault(event, f"the alias *{event.anchor} has no finished anchor before it")
        self.aliases += 1
        if self.aliases > MAX_ALIASES:
            raise self.fault(event, f"more than {MAX_ALIASES:,} aliases")
        value, size = self.anchors[event.anchor]
        self.values += size
        return value

    def mapping(self, path: KeyPath) -> dict[str, Any]:
        own: dict[str, Any] = {}
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise self.fault(event, "a key must be plain text")
            key = event.value.strip()
            if key in own:
                raise self.fault(event, f"the key {key!r} is given twice (first on line {self.lines[*path, key]})")
            self.lines[*path, key] = event.start_mark.line + 1  # type: ignore[union-attr]
            own[key] = self.value(next(self.events), (*path, key))
        merged = own.pop("<<", [])
        for other in merged if isinstance(merged, list) else [merged]:
            if not isinstance(other, dict):
                raise self.fault(event, "<< takes a mapping")
            own = other | own
        return own


def plain_spaces(text: str) -> str:
    """Replaces the no-break spaces with which text from a web page or a word processor is indented."""
    return re.sub(r"(?m)^[ \xa0]+(?:-\xa0)?|(?<=[:,])\xa0", lambda match: match[0].replace("\xa0", " "), text)


def parse_yaml(text: str, file: object) -> Document:
    builder = _Builder(file, plain_spaces(text))
    try:
        document = Document(builder.document(), builder.lines)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        tabs = " (indent with spaces, not tabs)" if "\t" in "".join(text.split("\n")[line : line + 1]) else ""
        raise refuse(file, f"line {line + 1}", f"not YAML: {error.problem}{tabs}") from None
    except (yaml.YAMLError, ValueError) as error:
        raise refuse(file, "", f"not YAML: {str(error).splitlines()[0]}") from None
    document.remarks = " ".join(
        line.lstrip("# ") for line in takewhile(lambda line: line.startswith("#"), text.split("\n"))
    )
    marked = {n for n, line in enumerate(text.split("\n"), 1) if "assumed" in line.partition(" #")[2]}
    for path, line in builder.lines.items():
        if path and line in marked:
            document.assumed.append(path)
            marked.remove(line)
    return document


def read_yaml(path: Path, warn: Warn = warn_user) -> Document:
    return parse_yaml(read_text(path, warn), path)
