"""Copies of a line file with something changed, which keep its comments and its tables."""

import json
import os
import re
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from ato_advisor.formats.line.tables import COLUMNS
from ato_advisor.formats.line.writer import quoted
from ato_advisor.formats.text import read_text
from ato_advisor.formats.yaml_document import plain_spaces, read_yaml
from ato_advisor.runtime.errors import refuse

Edit = tuple[int, int, str]  # the characters from and to, and what replaces them


def _table_paths(node: Any, source: Path, folder: Path) -> Iterator[Edit]:
    """Yields edits to the tables' paths, which are relative to the line file and so change when it moves."""
    for key, value in node.value if isinstance(node, yaml.MappingNode) else ():
        if key.value in ("service", "ato"):
            yield from _table_paths(value, source, folder)
        elif key.value == "days" and isinstance(value, yaml.SequenceNode):
            yield from (edit for day in value.value for edit in _table_paths(day, source, folder))
        elif key.value in COLUMNS:
            named = [v for k, v in value.value if k.value == "file"] if isinstance(value, yaml.MappingNode) else [value]
            for path in (each for each in named if isinstance(each, yaml.ScalarNode) and each.tag.endswith(":str")):
                moved = os.path.relpath(source / path.value.strip().replace("\\", "/"), folder)
                yield path.start_mark.index, path.end_mark.index, quoted(Path(moved).as_posix())


def edited_copy(source: Path, folder: Path, edits_of: Callable[[Any, str], Iterable[Edit]]) -> str:
    """Returns the edited text, for a copy in `folder`. `edits_of` is given the document's root node and its text."""
    text = plain_spaces(read_text(source, lambda _: None))  # its encoding was named when the line was loaded
    root: Any = next(iter(yaml.compose_all(text, yaml.SafeLoader)))
    edits = list(edits_of(root, text))
    moved = _table_paths(root, source.parent.resolve(), folder.resolve())
    edits += [edit for edit in moved if not any(start <= edit[0] < end for start, end, _ in edits)]
    for start, end, new in sorted(edits, reverse=True):
        text = text[:start] + new + text[end:]
    return "".join(each + "\n" for each in text.splitlines() if not each.startswith("# As written: "))


def _child(node: Any, key: str) -> Any:
    return next((value for name, value in node.value if name.value == key), None)


def written(source: Path) -> Any:
    """Returns the values of a line file that is known to load, as they are written in it."""
    return read_yaml(source, lambda _: None).data


def _flow(value: Any, indent: str) -> str:
    """Writes a value as flow-style YAML. A list of mappings gets a line for each."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {_flow(each, indent)}" for key, each in value.items()) + "}"
    if isinstance(value, list) and value and isinstance(value[0], Mapping):
        return "[" + "".join(f"{indent}  {_flow(each, indent + '  ')}," for each in value) + f"{indent} ]"
    if isinstance(value, list):
        return "[" + ", ".join(_flow(each, indent) for each in value) + "]"
    if isinstance(value, float):
        return np.format_float_positional(value, 6, trim="-")
    is_plain = value is None or isinstance(value, int)
    return (
        json.dumps(value)
        if is_plain
        else value
        if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d*[1-9])?", value)
        else quoted(value)
    )


def with_values(source: Path, folder: Path, values: Mapping[str, Any], section: str | None = None) -> str:
    """Returns the text for a copy in `folder`, with `values` set in a section, or else at the top level."""

    def edits(root: Any, text: str) -> Iterator[Edit]:
        holder, new = _child(root, section) if section else root, values
        if section and not (isinstance(holder, yaml.MappingNode) and holder.value):
            holder, new = root, {section: values}
        # A node's own marks are those of its anchor if it is an alias, and lie past any comments if it is a block.
        closing = (
            yaml.ScalarToken,
            yaml.AliasToken,
            yaml.ValueToken,
            yaml.FlowMappingEndToken,
            yaml.FlowSequenceEndToken,
        )
        ends = [token.end_mark.index for token in yaml.scan(text, yaml.SafeLoader) if isinstance(token, closing)]
        keys = [key for key, _ in holder.value]
        limits = [*(key.start_mark.index for key in keys[1:]), holder.end_mark.index - bool(holder.flow_style)]
        spans = {
            key.value: (key.start_mark.index, ends[bisect_right(ends, at) - 1])
            for key, at in zip(keys, limits, strict=True)
        }
        indent = "\n" + " " * keys[0].start_mark.column
        for key, value in new.items():
            entry = f"{key}: {_flow(value, indent)}"
            if key in spans:
                yield *spans[key], entry
            else:
                yield *[keys[-1].start_mark.index] * 2, entry + "," * bool(holder.flow_style) + indent

    return edited_copy(source, folder, edits)


def with_train(source: Path, values: Mapping[str, float], folder: Path) -> str:
    """Returns the text with fitted values, keyed by their path in `train`, such as resistance.a_kn.

    Their comments become "fitted".
    """

    def edits(root: Any, text: str) -> Iterator[Edit]:
        for path, value in values.items():
            *parents, key = path.split(".")
            holder = root
            for name in ("train", *parents):
                if not isinstance(holder := _child(holder, name), yaml.MappingNode):
                    raise refuse(source, name, "is merged in from elsewhere; write it out, so that it can be fitted")
            node: Any = _child(holder, key)
            if node is None:
                mark = holder.value[0][0].start_mark
                gap = ", " if holder.flow_style else "  # fitted\n" + " " * mark.column
                yield mark.index, mark.index, f"{key}: {value:g}{gap}"
            elif rest := not holder.flow_style and re.match(r" *(#.*)?(?=\n|$)", text[node.end_mark.index :]):
                yield node.start_mark.index, node.end_mark.index + rest.end(), f"{value:g}  # fitted"
            else:
                yield node.start_mark.index, node.end_mark.index, f"{value:g}"

    return edited_copy(source, folder, edits)
