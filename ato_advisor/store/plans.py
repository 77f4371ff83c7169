"""Stores and loads plans. Each write is one transaction, so a store holds a plan whole or not at all."""

import json
import sqlite3
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, Self, get_args

import numpy as np

from ato_advisor.kernels.numeric import J_PER_KWH
from ato_advisor.planning.identification import AtoKey, AtoParameters, Identified
from ato_advisor.planning.library import Entry, LegProfiles, Library, build_library
from ato_advisor.planning.model import Model
from ato_advisor.planning.plan import (
    Mode,
    PeakSettings,
    Plan,
    affordable_sweeps,
    build_plan,
    is_current,
    key_prefix,
    plan_key,
)
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Leg
from ato_advisor.runtime.errors import RunError, refuse
from ato_advisor.store.database import (
    PARAMETERS_TABLE,
    DamagedStoreError,
    UnwritableStoreError,
    connect,
    damaged,
    set_aside,
)
from ato_advisor.store.encoding import decode, encode, has_timetable_of, parameters_of
from protocols.messages import Takes

KEPT_PLANS = 20  # the newest for each key, besides its first
KEPT_OUTDATED_PLANS = 5  # so that an edit of the line file can be undone without planning again

OnReady = Callable[[Mode, Plan], None]  # takes each plan while later ones are still being made


class Listing(NamedTuple):
    version: int
    key: str
    line: str
    mode: str
    stored_at: str
    note: str


class Restored(NamedTuple):
    version: int  # of the plan that was asked for
    plan: Plan
    rebuilt: bool


def _checksum(parts: Iterable[object]) -> int:
    total = 0
    for part in parts:
        total = zlib.crc32(part if isinstance(part, bytes) else str(part).encode(), total)
    return total


def _basis(line: Line, subject: AtoKey) -> str:
    """Describes what identified parameters are valid for, so that a redesigned level is identified again."""
    levels = dict(line.ato.levels).get(subject.leg) or line.ato.levels_pct
    return json.dumps([line.marks_m(subject.leg), levels[subject.level - 1 : subject.level] if subject.level else ()])


class PlanStore:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._db = connect(path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._db.close()

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            if "locked" in str(error):
                raise RunError(f"{self.path}: {error}") from None
            raise damaged(self.path, error) from None
        except (sqlite3.DatabaseError, UnicodeError) as error:
            raise damaged(self.path, error) from None

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            with self._db:
                self._db.execute("BEGIN IMMEDIATE")
                yield
        except sqlite3.DatabaseError as error:
            raise UnwritableStoreError(f"{self.path}: cannot be written ({error}); it is as it was") from None

    def _profiles(self, key: str) -> list[tuple[int, str]]:
        with self._reading():
            stored = self._db.execute("SELECT checksum FROM shelves WHERE key = ?", (key,)).fetchone()
            rows = self._db.execute(
                "SELECT shape, phases FROM profiles WHERE shelf = ? ORDER BY row", (key,)
            ).fetchall()
        if stored and stored[0] != _checksum(part for row in rows for part in row):
            raise damaged(self.path, "a leg's profiles do not match their checksum")
        return rows if stored else []

    def entries(self, key: str) -> list[Entry]:
        """Returns a leg's profiles, or an empty list if the store lacks them."""
        return [Entry(shape, np.array(json.loads(phases))) for shape, phases in self._profiles(key)]

    def check(self, version: int) -> None:
        """Raises if that plan, or a profile of it, does not match its checksum."""
        self._encoded(version)
        with self._reading():
            shelves = self._db.execute("SELECT shelf FROM plan_shelves WHERE version = ?", (version,)).fetchall()
        for (key,) in shelves:
            self._profiles(key)

    def listing(self) -> list[Listing]:
        with self._reading():
            rows = self._db.execute("SELECT version, key, line, mode, stored_at, note FROM plans ORDER BY version")
            return [Listing(*row) for row in rows]

    def version_in_force(self, key: str) -> int | None:
        with self._reading():
            version: int | None = self._db.execute("SELECT max(version) FROM plans WHERE key = ?", (key,)).fetchone()[0]
        return version

    def _encoded(self, version: int) -> tuple[Mode, str, bytes]:
        with self._reading():
            query = "SELECT mode, settings, policies, checksum FROM plans WHERE version = ?"
            mode, settings, policies, checksum = self._db.execute(query, (version,)).fetchone()
        if checksum != _checksum((mode, settings, policies)):
            raise damaged(self.path, f"plan {version} does not match its checksum")
        return mode, settings, policies

    def load(self, line: Line, version: int, kept: Library | None = None) -> Plan:
        mode, settings, policies = self._encoded(version)
        return decode(line, mode, version, settings, policies, partial(build_library, stored=self.entries, kept=kept))

    def identified(self, line: Line) -> dict[AtoKey, AtoParameters]:
        """Returns the identified ATO parameters of the legs that have not changed since they were identified."""
        with self._reading():
            present = {name for (name,) in self._db.execute("SELECT name FROM sqlite_master")}
            rows = [
                row
                for table in ("lessons", "ato_parameters")  # a row of the second supersedes one of the first
                if table in present
                for row in self._db.execute(f"SELECT * FROM {table} WHERE line = ?", (line.id,))
            ]
        found = {}
        for *parts, checksum in rows:
            if checksum != _checksum(parts):
                raise damaged(self.path, "what was learnt of a leg does not match its checksum")
            _, trains, first, last, level, basis, fields = parts
            takes, _, type_id = trains.partition(" ")
            leg, train_type = line.stops.leg(first, last), line.type_number(type_id) if type_id else 0
            if (
                leg
                and train_type is not None
                and basis == _basis(line, subject := AtoKey(takes, leg, level, train_type))
            ):
                found[subject] = parameters_of(json.loads(fields))
        return found

    def keep_identified(self, line: Line, identified: Identified) -> None:
        with self._writing():
            self._db.execute(PARAMETERS_TABLE)
            for subject, parameters in identified.items():
                names, fields = (line.stations[station].id for station in subject.leg), json.dumps(parameters._asdict())
                trains = subject.takes + (f" {line.train_types[subject.train_type].id}" if subject.train_type else "")
                parts = line.id, trains, *names, subject.level, _basis(line, subject), fields
                self._db.execute(
                    "REPLACE INTO ato_parameters VALUES (?, ?, ?, ?, ?, ?, ?, ?)", (*parts, _checksum(parts))
                )

    def _save_profiles(self, line: Line, leg: Leg, profiles: LegProfiles) -> None:
        if self._db.execute("SELECT 1 FROM shelves WHERE key = ?", (profiles.key,)).fetchone():
            return
        rows = [(entry.shape, json.dumps(entry.phases.tolist())) for entry in profiles.entries]
        names = [line.stations[station].id for station in leg]
        checksum = _checksum(part for row in rows for part in row)
        self._db.execute("INSERT INTO shelves VALUES (?, ?, ?, ?, ?)", (profiles.key, line.id, *names, checksum))
        self._db.executemany(
            "INSERT INTO profiles VALUES (?, ?, ?, ?, ?, ?)",
            [
                (
                    profiles.key,
                    i,
                    shape,
                    float(profiles.runs.time_s[i]),
                    float(profiles.energy_j[i]) / J_PER_KWH,
                    phases,
                )
                for i, (shape, phases) in enumerate(rows)
            ],
        )

    def save(self, line: Line, key: str, plan: Plan, note: str, least_version: int = 0) -> Plan:
        """Puts a plan in force. Returns it with its version, which is higher than any that the store has had."""
        parts = (plan.mode, *encode(plan))
        with self._writing():
            (last,) = self._db.execute("SELECT max(seq) FROM sqlite_sequence WHERE name = 'plans'").fetchone()
            version: int = max((last or 0) + 1, least_version)
            self._db.execute(
                "INSERT INTO plans (version, key, line, note, mode, settings, policies, checksum)"
                " VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
                (version, key, line.id, note, *parts, _checksum(parts)),
            )
            for leg, profiles in (item for own in plan.library.fleet for item in own.items()):
                self._save_profiles(line, leg, profiles)
                self._db.execute("INSERT OR IGNORE INTO plan_shelves VALUES (?, ?)", (version, profiles.key))
            versions = [
                row[0] for row in self._db.execute("SELECT version FROM plans WHERE key = ? ORDER BY version", (key,))
            ]
            self._delete(versions[1:-KEPT_PLANS])
        return replace(plan, version=version)

    def _delete(self, versions: Iterable[int]) -> None:
        self._db.executemany("DELETE FROM plans WHERE version = ?", [(version,) for version in versions])
        self._db.execute("DELETE FROM shelves WHERE key NOT IN (SELECT shelf FROM plan_shelves)")

    def prune(self, line: Line) -> None:
        """Deletes the plans for earlier versions of this line's file, except the last few that were in force.

        Those of an earlier release are left alone, as there will be no more of them.
        """
        served = (line.of_day(day).taking(takes) for day in line.timetables for takes in get_args(Takes))
        prefixes = tuple(map(key_prefix, served))
        rows = [row for row in self.listing() if row.line == line.id and is_current(row.key)]
        outdated = [row for row in rows if not row.key.startswith(prefixes)]
        kept = sorted({row.key: row.version for row in outdated}.values())[-KEPT_OUTDATED_PLANS:]
        if len(outdated) > len(kept):
            with self._writing():
                self._delete(row.version for row in outdated if row.version not in kept)

    def in_force(self, line: Line, mode: Mode, peaks: PeakSettings, kept: Library | None = None) -> Plan | None:
        version = self.version_in_force(plan_key(line, mode, peaks))
        return None if version is None else self.load(line, version, kept)

    def restore(self, line: Line, version: int | None, peaks: PeakSettings) -> Restored:
        """Puts an earlier plan in force again under a new version; by default the one before the newest.

        A plan that was made by another method, or for another line file, is rebuilt with `peaks`.
        """
        listing = [row for row in self.listing() if row.line == line.id]
        if version is None:
            listing = [row for row in listing[:-1] if row.key == listing[-1].key][-1:]
        wanted = [row for row in listing if version in (None, row.version)]
        if not wanted:
            raise refuse(
                self.path, "", f"holds no {f'plan {version}' if version else 'earlier plan'} of the line {line.id}"
            )
        old, days = wanted[0], [line.of_day(day) for day in line.timetables]
        note = f"restored from {old.version}"
        served = (each.taking(takes) for each in days for takes in get_args(Takes))  # a daemon may be given --takes
        if day := next((each for each in served if is_current(old.key, each)), None):
            return Restored(old.version, self.save(day, old.key, self.load(day, old.version), note), rebuilt=False)
        mode, settings, _ = self._encoded(old.version)
        day = next((each for each in days if has_timetable_of(each, mode, settings)), None)
        if day is None:
            raise refuse(self.path, "", f"plan {old.version} is for a timetable that this line file does not have")
        plan = build_plan(day, mode, peaks, build_library(Model(day), self.entries), self.identified(day))
        plan = self.save(day, plan_key(day, mode, peaks), plan, f"{note}, and rebuilt")
        return Restored(old.version, plan, rebuilt=True)


def stored_parameters(line: Line, path: Path | None) -> Identified:
    if path is None or not path.exists():
        return {}
    with PlanStore(path) as store:
        return store.identified(line)


def _start_numba(line: Line) -> None:
    """Loads a first kernel ahead of need, since that takes a worker a second or two."""
    _ = Model(line).course(line.stops.legs[0]).coarse_fastest


def _obtain(
    line: Line,
    modes: Sequence[Mode],
    peaks: PeakSettings,
    store: PlanStore | None,
    pool: Executor | None,
    window: range | None,
    on_ready: OnReady | None,
) -> dict[Mode, Plan]:
    keys = {mode: plan_key(line, mode, peaks, window) for mode in modes}
    versions = {mode: store.version_in_force(keys[mode]) if store else None for mode in modes}
    missing = [mode for mode in modes if versions[mode] is None]
    # An eco plan, or any plan without sweeps, is quicker to make here than its library is to send to a worker. The
    # slowest plan is made here too, on every core, unless the caller has work for the pool as soon as one is ready.
    slow = [mode for mode in missing if mode != "eco"] if line.trips and affordable_sweeps(line.trips) else []
    sent = slow if on_ready and len(slow) > 1 else slow[:-1]
    if pool and sent:
        pool.submit(_start_numba, line)
    library = build_library(Model(line), store.entries if store else None)
    identified = store.identified(line) if store else {}
    stored = {mode: store.load(line, version, library) for mode, version in versions.items() if store and version}
    build = partial(build_plan, line, peaks=peaks, library=library, identified=identified, window=window)
    jobs = {mode: pool.submit(build, mode) for mode in reversed(sent) if pool}
    built = {mode: build(mode) for mode in reversed(missing) if mode not in jobs}
    plans = {}
    for mode in modes:
        if (plan := stored.get(mode)) is None:
            plan = replace(jobs[mode].result(), library=library) if mode in jobs else built[mode]
            plan = store.save(line, keys[mode], plan, "planned") if store else plan
        plans[mode] = replace(plan, identified=identified)
        if on_ready:
            on_ready(mode, plans[mode])
    return plans


def obtain_plans(
    line: Line,
    modes: Sequence[Mode],
    peaks: PeakSettings,
    path: Path | None,
    pool: Executor | None = None,
    warn: Callable[[str], None] | None = None,
    window: range | None = None,
    on_ready: OnReady | None = None,
) -> dict[Mode, Plan]:
    """Returns the plans in force in the store at `path`, and builds any that it lacks. Without a path, none is stored.

    With `warn`, a damaged store is set aside and rebuilt, so `on_ready` may be given a mode's plan twice. Without
    `warn`, a damaged store is an error.
    """
    if path is None:
        return _obtain(line, modes, peaks, None, pool, window, on_ready)
    try:
        with PlanStore(path) as store:
            return _obtain(line, modes, peaks, store, pool, window, on_ready)
    except DamagedStoreError as error:
        if warn is None:
            raise
        warn(f"{error}; it is kept as {set_aside(path)}")
    return obtain_plans(line, modes, peaks, path, pool, window=window, on_ready=on_ready)


def obtain_plan(
    line: Line, mode: Mode, peaks: PeakSettings, path: Path | None, warn: Callable[[str], None] | None = None
) -> Plan:
    return obtain_plans(line, [mode], peaks, path, warn=warn)[mode]


def obtain_day_plans(
    line: Line,
    days: Sequence[str],
    mode: Mode,
    peaks: PeakSettings,
    path: Path | None,
    warn: Callable[[str], None] | None = None,
) -> list[Plan]:
    """Returns a plan for each of those kinds of day. Each is stored as if the line had no other kind."""
    plans = [replace(obtain_plan(line.of_day(day), mode, peaks, path, warn), service_day=day) for day in days]
    prune_store(line, path)
    return plans


def prune_store(line: Line, path: Path | None) -> None:
    """Prunes the plan store. One that cannot be written is left for another time."""
    if path:
        with suppress(RunError), PlanStore(path) as store:
            store.prune(line)


def stored_days(line: Line, mode: Mode, peaks: PeakSettings, path: Path | None) -> list[str]:
    """Returns the kinds of day whose plans are already stored. A store that cannot be read has none."""
    if path is None or not path.exists():
        return []
    with suppress(DamagedStoreError, RunError), PlanStore(path) as store:
        return [day for day in line.timetables if store.version_in_force(plan_key(line.of_day(day), mode, peaks))]
    return []
