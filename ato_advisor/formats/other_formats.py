"""Recognises railway formats that are not read, so that they are refused by name and not as faulty YAML."""

import re
from pathlib import Path

from ato_advisor.formats.text import MB
from ato_advisor.runtime.errors import refuse

_RAILJSON_KEYS = (
    b"railjson_version|track_sections|operational_points|speed_sections|buffer_stops|extended_switch_types"
    b"|electrifications|effort_curves"
)
_SIGNATURES = {
    # Its root element, or the first member of a zip file.
    "railML": re.compile(rb"(?is)[^\w#<]*(?:<[?!].*?)?<(?:\w+:)?railml[\s>]|PK\x03\x04.{,300}\.railml"),
    "RailJSON": re.compile(rb'(?s)[^\w#{]*\{(?!.*ato-line/).*?"(?:%s)"\s*:' % _RAILJSON_KEYS),
}


def refuse_other_formats(path: Path) -> None:
    """Refuses a railML or RailJSON file by name.

    Only its start is read, since it may exceed a line file's size limit.
    """
    try:
        head = b""
        if path.is_file():
            with path.open("rb") as file:
                head = file.read(MB).replace(b"\0", b"")  # so that UTF-16 reads as ASCII
    except (OSError, ValueError):
        return  # the file's own reader says why
    for name, signature in _SIGNATURES.items():
        if signature.match(head):
            raise refuse(
                path,
                "",
                f"is {name}, which is not read. Start a line file with `ato-advisor init`, and give its stations, "
                "speed limits and gradients as CSV or xlsx tables",
            )
