"""Cleans each vehicle's track, so that an id is one vehicle, times rise, and speeds agree with positions."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ato_advisor.formats.notes import some
from ato_advisor.kernels.numeric import Flags, Floats
from ato_advisor.railway.layout import BRANCH_M
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DAY_S
from sim_harness.replay.intake import POSITION, SIGN, SPEED, TIME, TOWARDS, TRIP, Intake

_SHARED = 0.15  # of an id's steps; if more are impossible, it is not one vehicle's
_ACROSS_MIDNIGHT_S = 3600.0
_AGREES = (0.8, 1.25)  # recorded speed over what the positions show
_SPEED_UNITS = {"km/h": 3.6, "mph": 2.23694, "ft/s": 3.28084, "knots": 1.94384, "cm/s": 100.0}
_FROM_KMH = {"m/s": 1 / 3.6, "mph": 2.23694 / 3.6}  # in a column that is said to be in km/h
_ENOUGH_M, _ENOUGH_STEPS = 500.0, 10

Tracks = dict[str, Floats]


def along_line_m(place_m: Floats, line: Line) -> Floats:
    """Places as one distance that continues through junctions, even if a fix fell on the wrong branch."""
    layout = line.layout
    if not layout.joins:
        return place_m
    steps_m = np.array([layout.between_m(a_m, b_m) for a_m, b_m in pairwise(place_m.tolist())])
    usual_m = place_m + np.array(layout.usual_shifts_m)[(place_m / BRANCH_M).round().astype(np.int64)]
    return np.cumsum([usual_m[0], *np.where(np.isfinite(steps_m), steps_m, np.diff(usual_m))])


def _run_past_midnight(tracks: Tracks, intake: Intake) -> None:
    """Times of day that lie on both sides of midnight start after their longest gap."""
    times_s = np.unique(np.concatenate([track[:, TIME] for track in tracks.values()]))
    gaps_s, round_s = np.diff(times_s, append=times_s[-1]), times_s[0] + DAY_S - times_s[-1]
    if 0 < round_s < _ACROSS_MIDNIGHT_S and gaps_s.max() > max(round_s, 600):
        for track in tracks.values():
            track[track[:, TIME] <= times_s[gaps_s.argmax()], TIME] += DAY_S
        intake.notes.append("Its times of day run on past midnight.")


def _in_order(track: Floats) -> Floats:
    return np.asarray(track[np.lexsort((track[:, POSITION], track[:, TIME]))])


def _out_of_reach(track: Floats, line: Line, apart: int) -> Flags:
    top_mps = 1.3 * max(each.train.max_speed_mps for each in line.fleet)
    at_m, time_s = along_line_m(track[:, POSITION], line), track[:, TIME]
    return np.asarray(np.abs(at_m[apart:] - at_m[:-apart]) > top_mps * (time_s[apart:] - time_s[:-apart]) + 150)


def _is_shared(track: Floats, line: Line) -> bool:
    placed = track[track[:, TOWARDS] == 0]
    return len(placed) > _ENOUGH_STEPS and bool(_out_of_reach(placed, line, 1).mean() > _SHARED)


def _told_apart(name: str, track: Floats, line: Line, intake: Intake) -> Iterator[tuple[str, Floats]]:
    """An id that is in two places at once is several vehicles', which may differ in their trip or their direction."""
    track = _in_order(track)
    if not _is_shared(track, line):
        yield name, track
        return
    trip_ids = list(intake.trip_ids)
    intake.notes.warn(f"The id {name!r} is in several places at once, so trips and directions tell its vehicles apart.")
    for trip, sign in np.unique(track[:, [TRIP, SIGN]], axis=0).tolist():
        own = track[(track[:, TRIP] == trip) & (track[:, SIGN] == sign)]
        if _is_shared(own, line):
            intake.lose("one id for several vehicles, or several days without dates", len(own))
        else:
            yield f"{trip_ids[int(trip)] or name}{['', '+', '-'][int(sign)]}", own


def _between_stops(track: Floats, line: Line, intake: Intake) -> Floats:
    """Places the rows that say only which stop comes next. A change is taken to fall midway between two rows."""
    time_s, at_m, towards = track[:, TIME], along_line_m(track[:, POSITION], line), track[:, TOWARDS] > 0
    knots = []
    for i in range(len(track)):
        if not towards[i]:
            knots.append((time_s[i], at_m[i]))
        if i + 1 < len(track) and (towards[i] != towards[i + 1] or (towards[i] and at_m[i] != at_m[i + 1])):
            knots.append(((time_s[i] + time_s[i + 1]) / 2, at_m[i]))
    if knots and towards[-1] and time_s[-1] < intake.ends_s and line.beyond_m(track[-1, POSITION]) == 0:
        knots.append((time_s[-1], at_m[-1]))  # feeds drop a train as it reaches its terminus
    knots_s, knots_m = np.array(knots or [(math.inf, 0.0)]).T
    places_m = track[:, POSITION] + np.interp(time_s, knots_s, knots_m) - at_m
    track[:, POSITION] = [line.layout.through_joins(place_m) for place_m in places_m.tolist()]
    known = (time_s >= knots_s[0]) & (time_s <= knots_s[-1])
    intake.dropped["between stops, and before the first or after the last"] += int((~known).sum())
    return np.asarray(track[known])


def _cleaned(track: Floats, line: Line, intake: Intake) -> Floats:
    fresh = np.diff(track[:, TIME], prepend=-np.inf) > 0
    intake.dropped["repeats a time"] += int((~fresh).sum())
    track = track[fresh]
    track = _between_stops(track, line, intake) if track[:, TOWARDS].any() else track
    # A spike is a sample that is out of reach of both its neighbours, which are within reach of each other.
    spike = np.zeros(len(track), dtype=bool)
    if len(track) > 2:
        far = _out_of_reach(track, line, 1)
        spike[1:-1] = far[:-1] & far[1:] & ~_out_of_reach(track, line, 2)
    intake.lose("an impossible jump", int(spike.sum()))
    return np.asarray(track[~spike])


def _gone_m(track: Floats, line: Line) -> Floats:
    """The distance run according to the speeds, the same according to the positions, and the number of steps."""
    step_s, step_m = np.diff(track[:, TIME]), np.abs(np.diff(along_line_m(track[:, POSITION], line)))
    by_speed_m = step_s * np.abs(track[1:, SPEED] + track[:-1, SPEED]) / 2
    runs = (step_s <= 60) & (step_m > 2 * step_s) & (step_m < 60 * step_s) & np.isfinite(by_speed_m)
    return np.array([by_speed_m[runs].sum(), step_m[runs].sum(), runs.sum()])


def _check_speeds(tracks: Tracks, line: Line, intake: Intake) -> None:
    """Checks the speeds against the positions. Speeds in another unit are converted; other wrong ones are not used."""
    gone_m, wrong = {name: _gone_m(track, line) for name, track in tracks.items()}, defaultdict(list)
    fleet_m = np.sum(list(gone_m.values()), axis=0)
    for name, track in tracks.items():
        track[:, SPEED] = np.abs(track[:, SPEED])  # some are signed by the direction
        by_speed_m, moved_m, steps = gone_m[name] if gone_m[name][2] >= 4 * _ENOUGH_STEPS else fleet_m
        if moved_m < _ENOUGH_M or steps < _ENOUGH_STEPS or _AGREES[0] < (ratio := by_speed_m / moved_m) < _AGREES[1]:
            continue
        unit, factor = min([*_SPEED_UNITS.items(), *_FROM_KMH.items()], key=lambda each: abs(ratio / each[1] - 1))
        fits = abs(ratio / factor - 1) < 0.1
        track[:, SPEED] /= factor if fits else math.nan
        wrong[f"are read as {unit}; give the unit in the header" if fits else "are not used"].append((name, ratio))
    for outcome, own in wrong.items():
        intake.notes.warn(
            f"The speeds of {some(name for name, _ in own)} are {np.median([ratio for _, ratio in own]):.2g} times "
            f"what the positions show, so they {outcome}" + ", as in speed_kmh." * ("km/h" in outcome)
        )


def sound_tracks(tracks: Tracks, line: Line, intake: Intake) -> Tracks:
    """The cleaned tracks, each in order of time."""
    if intake.undated:
        _run_past_midnight(tracks, intake)
    parts = defaultdict(list)
    for name, track in tracks.items():
        for own, part in _told_apart(name, track, line, intake):
            parts[own].append(part)
    cleaned = {name: _cleaned(_in_order(np.concatenate(own)), line, intake) for name, own in parts.items()}
    cleaned = {name: track for name, track in cleaned.items() if len(track)}
    _check_speeds(cleaned, line, intake)
    return cleaned
