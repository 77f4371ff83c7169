"""Collects every fault of a file, each with its place, so that one run reports them all."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError

from ato_advisor.formats.yaml_document import KeyPath
from ato_advisor.runtime.errors import Fault, InputError
from protocols.faults import cause_of

MAX_FAULTS = 200
_T = TypeVar("_T")


class Strict(BaseModel):
    """A part of a file. An unknown key is an error, since it is most often a setting that would be ignored."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True)


def dotted(path: KeyPath) -> str:
    return "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in path).lstrip(".")


def _without(data: Any, path: KeyPath) -> Any:
    """A copy of `data` that lacks the key at `path`. Aliases share values, so nothing is changed in place."""
    copy = data.copy()
    if len(path) == 1:
        del copy[path[0]]
    else:
        copy[path[0]] = _without(data[path[0]], path[1:])
    return copy


def _keys_of(schema: Any) -> set[str]:
    if not isinstance(schema, dict):
        return set()
    return set(schema.get("properties", ())).union(*map(_keys_of, schema.get("$defs", {}).values()))


@dataclass
class Faults:
    file: str
    lines: Mapping[KeyPath, int] = field(default_factory=dict)
    rows: dict[KeyPath, tuple[str, int]] = field(default_factory=dict)  # values from tables: their file and row
    tables: list[Path] = field(default_factory=list)  # the files that were read, or tried
    found: list[Fault] = field(default_factory=list)
    warnings: list[Fault] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # on how the file was read

    def at(self, path: KeyPath, cause: str) -> Fault:
        for length in range(len(path), 0, -1):
            if path[:length] in self.rows:
                file, row = self.rows[path[:length]]
                column = f", column {path[-1]}" if length < len(path) else ""
                return Fault(file, f"row {row}{column}", cause)
            if path[:length] in self.lines:
                return Fault(self.file, f"line {self.lines[path[:length]]}, {dotted(path)}", cause)
        return Fault(self.file, dotted(path), cause)

    def add(self, path: KeyPath, cause: str) -> None:
        self.found.append(self.at(path, cause))
        if len(self.found) >= MAX_FAULTS:
            self.found.append(Fault(self.file, "", f"stopped after {MAX_FAULTS} faults"))
            self.raise_any()

    def warn(self, path: KeyPath, cause: str) -> None:
        self.warnings.append(self.at(path, cause))

    def unknown_key(self, path: KeyPath, known: set[str]) -> None:
        near = difflib.get_close_matches(str(path[-1]).lower(), sorted(known - {str(path[-1])}), 1)
        self.add(path, "unknown key" + (f"; did you mean {near[0]}?" if near else ""))

    def validated(self, kind: type[_T], data: Any, path: KeyPath = ()) -> _T | None:
        """Returns `data` as a `kind`, or None if it has faults.

        Unknown keys are reported and skipped, so that later checks still run.
        """
        adapter = TypeAdapter(kind)
        try:
            return adapter.validate_python(data)
        except ValidationError as failure:
            errors = failure.errors(include_url=False)
        unknown = [error["loc"] for error in errors if error["type"] == "extra_forbidden"]
        known = _keys_of(adapter.json_schema()) if unknown else set()
        for error in errors:
            if error["type"] == "extra_forbidden":
                self.unknown_key(path + error["loc"], known)
            else:
                self.add(path + error["loc"], cause_of(error))
        if len(unknown) < len(errors):
            return None
        for location in unknown:
            data = _without(data, location)
        return self.validated(kind, data, path)

    def raise_any(self) -> None:
        if self.found:
            raise InputError(self.found)
