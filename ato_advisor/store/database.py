"""Opens a plan store. It creates a new one, or checks that the file is an undamaged one of a known version."""

import sqlite3
from itertools import count
from pathlib import Path

from ato_advisor.runtime.errors import InputError, RunError, refuse

VERSION = 1
_APPLICATION_ID = 0x41544F41  # "ATOA"
_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS shelves (
    key TEXT PRIMARY KEY,  -- a hash of all that the profiles were computed from
    line TEXT NOT NULL,
    from_station TEXT NOT NULL,
    to_station TEXT NOT NULL,
    checksum INTEGER NOT NULL
);
CREATE TABLE IF NOT EXISTS profiles (
    shelf TEXT NOT NULL REFERENCES shelves ON DELETE CASCADE,
    row INTEGER NOT NULL,
    shape INTEGER NOT NULL,
    time_s REAL NOT NULL,
    traction_kwh REAL NOT NULL,
    phases TEXT NOT NULL,  -- JSON rows of mode, distance, speed, effort and duration
    PRIMARY KEY (shelf, row)
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS plans (
    version INTEGER PRIMARY KEY AUTOINCREMENT,
    key TEXT NOT NULL,  -- a hash of the line, the mode and the peak settings; its newest plan is in force
    line TEXT NOT NULL,
    mode TEXT NOT NULL,
    stored_at TEXT NOT NULL DEFAULT CURRENT_TIMESTAMP,
    note TEXT NOT NULL,
    settings TEXT NOT NULL,  -- JSON: conditions, prices, thresholds and the timetable in force
    policies BLOB NOT NULL,
    checksum INTEGER NOT NULL
);
CREATE TABLE IF NOT EXISTS plan_shelves (
    version INTEGER NOT NULL REFERENCES plans ON DELETE CASCADE,
    shelf TEXT NOT NULL REFERENCES shelves,
    PRIMARY KEY (version, shelf)
) WITHOUT ROWID;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {VERSION};
COMMIT;
"""
# This table is created on first use. A release that does not know it ignores it, so the version is unchanged.
# Release c75ec9e wrote a table `lessons` with the same columns, which is read but never changed.
PARAMETERS_TABLE = """
CREATE TABLE IF NOT EXISTS ato_parameters (
    line TEXT NOT NULL,
    takes TEXT NOT NULL,
    from_station TEXT NOT NULL,
    to_station TEXT NOT NULL,
    level INTEGER NOT NULL,  -- 0 unless it takes levels
    basis TEXT NOT NULL,  -- JSON: the marks and the level as they were declared
    parameters TEXT NOT NULL,  -- JSON: the rates, the style, and the overrun of each run time
    checksum INTEGER NOT NULL,
    PRIMARY KEY (line, takes, from_station, to_station, level)
) WITHOUT ROWID
"""


class DamagedStoreError(InputError):
    """The file is a plan store, but cannot be read in full."""


class UnwritableStoreError(RunError):
    """The plan store cannot be written, as when the disk is full. It is left unchanged."""


def set_aside(path: Path) -> Path:
    """Renames a damaged file, with its journal. Nothing is deleted."""
    aside = next(name for n in count(1) if not (name := path.with_name(f"{path.name}.damaged-{n}")).exists())
    for suffix in ("", "-journal"):
        if Path(f"{path}{suffix}").exists():
            Path(f"{path}{suffix}").rename(f"{aside}{suffix}")
    return aside


def damaged(path: Path, cause: object) -> DamagedStoreError:
    return DamagedStoreError(refuse(path, "", f"the plan store is damaged ({cause})").faults)


def _check_header(path: Path) -> None:
    """Reads the file's first bytes itself, so that SQLite never touches a file that is not ours to change."""
    with path.open("rb") as file:
        header = file.read(100)
    if not header or (not any(header) and Path(f"{path}-journal").exists()):  # its first write was cut short
        return
    ours = header[68:72] == _APPLICATION_ID.to_bytes(4)
    if not header.startswith(b"SQLite format 3\0"):
        raise damaged(path, "it is not an SQLite file")
    version = int.from_bytes(header[60:64])
    if ours and version > VERSION:
        raise refuse(path, "", f"the plan store has version {version}, from a newer release; this one reads {VERSION}")
    if len(header) == 100 and not ours:
        raise refuse(path, "", "is a SQLite database, but no plan store")


def connect(path: Path) -> sqlite3.Connection:
    try:
        if path.exists():
            _check_header(path)
        path.parent.mkdir(parents=True, exist_ok=True)
        connection = sqlite3.connect(path, timeout=30, isolation_level=None, check_same_thread=False)
    except (OSError, sqlite3.OperationalError) as error:
        raise refuse(path, "", f"cannot be opened: {getattr(error, 'strerror', error)}") from None
    try:
        connection.execute("PRAGMA foreign_keys = ON")
        if (problem := connection.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise sqlite3.DatabaseError(problem)
        if connection.execute("PRAGMA user_version").fetchone()[0] < VERSION:
            connection.executescript(_SCHEMA)
    except sqlite3.OperationalError as error:
        connection.close()
        if error.sqlite_errorcode == sqlite3.SQLITE_ERROR:  # its schema cannot be made sense of
            raise damaged(path, error) from None
        raise UnwritableStoreError(f"{path}: cannot be written ({error})") from None
    except (sqlite3.DatabaseError, UnicodeError) as error:
        connection.close()
        raise damaged(path, error) from None
    return connection
