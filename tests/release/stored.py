"""What release 432acc2 stored."""

import gzip
from pathlib import Path

RELEASE = Path(__file__).parent / "432acc2"
LINE, STORE, RECORDING = "line.yaml", "plans.sqlite", "recording"


def unpack(folder):
    """A copy, since opening a file may migrate it."""
    for file in filter(Path.is_file, RELEASE.rglob("*")):
        copy = folder / str(file.relative_to(RELEASE)).removesuffix(".gz")
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(gzip.decompress(file.read_bytes()) if file.suffix == ".gz" else file.read_bytes())
    return folder
