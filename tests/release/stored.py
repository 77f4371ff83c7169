"""What the releases stored."""

import gzip
from pathlib import Path

RELEASE, LATER_RELEASE = (Path(__file__).parent / name for name in ("432acc2", "c75ec9e"))
LINE, STORE, RECORDING = "line.yaml", "plans.sqlite", "recording"


def unpack(folder, release=RELEASE):
    """A copy, since opening a file may migrate it."""
    for file in filter(Path.is_file, release.rglob("*")):
        copy = folder / str(file.relative_to(release)).removesuffix(".gz")
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(gzip.decompress(file.read_bytes()) if file.suffix == ".gz" else file.read_bytes())
    return folder
