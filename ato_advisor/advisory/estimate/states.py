"""The states that a train can be in along a row of platforms, and the one table of how it passes between them.

One report may bring several pieces of evidence, as after a gap; the table is then walked until none is left. Nothing
here rests on a speed reading alone, and each step towards "it has left" has a way back.
"""

import numpy as np

from ato_advisor.advisory.estimate.kalman import Record
from ato_advisor.advisory.estimate.platforms import FROM_M, MARK_M, TO_M
from ato_advisor.advisory.estimate.record import NOT_READY, READY
from ato_advisor.kernels.numeric import Floats, inner_kernel
from ato_advisor.planning.model import START_LAG_S

OUT_OF_SERVICE, RUNNING, STALLED, APPROACHING, AT_PLATFORM, LEAVING, TURNING = range(7)
STATE_CODES = ("out_of_service", "running", "stalled", "approaching", "at_platform", "leaving", "turning")
STATE_NAMES = ("out of service", "running", "stalled", "approaching", "at the platform", "leaving", "turning")

# The bits of `TrainState.evidence`. The last three change no state.
(
    TAKES_TRIP, REACHES_PLATFORM, NEVER_LEFT, STAYS_STOPPED, MOVES_ON, RUNS_THROUGH, FALLS_SHORT, ENDS_TRIP, STOPS,
    MOVES_OFF, GETS_READY, CLEARS_PLATFORM, STOPS_AGAIN, GOES_BEYOND, STRAYS, TRUST_CHANGES, GETS_NOISY,
) = (1 << bit for bit in range(17))  # fmt: skip
ROUTINE = REACHES_PLATFORM | FALLS_SHORT | CLEARS_PLATFORM  # these can wait until the train is next attended to
COMES_TO_REST = STOPS | STOPS_AGAIN | NEVER_LEFT | ENDS_TRIP

# In the order in which they are tried. A train that changes ends or trips starts again from OUT_OF_SERVICE.
TRANSITIONS = (
    (OUT_OF_SERVICE, TAKES_TRIP, RUNNING, "has a platform ahead"),
    (RUNNING, REACHES_PLATFORM, APPROACHING, "comes within reach of the mark"),
    (RUNNING, NEVER_LEFT, AT_PLATFORM, "stands in the platform behind"),
    (RUNNING, STAYS_STOPPED, STALLED, "stands for 10 s"),
    (STALLED, MOVES_ON, RUNNING, "moves again"),
    (APPROACHING, RUNS_THROUGH, RUNNING, "runs through"),
    (APPROACHING, FALLS_SHORT, RUNNING, "is found to be short of it"),
    (APPROACHING, ENDS_TRIP, TURNING, "stands at its last stop"),
    (APPROACHING, STOPS, AT_PLATFORM, "stands"),
    (AT_PLATFORM, MOVES_OFF, LEAVING, "is seen to move"),
    (AT_PLATFORM, GETS_READY, AT_PLATFORM, "says that it is ready"),
    (LEAVING, CLEARS_PLATFORM, RUNNING, "is 40 m on"),
    (LEAVING, STOPS_AGAIN, AT_PLATFORM, "stands again"),
    (TURNING, GOES_BEYOND, OUT_OF_SERVICE, "runs on, or takes its next trip"),
)
_TABLE = np.array([row[:3] for row in TRANSITIONS])

_CLEAR_M = 40.0  # from where it stood
_STALLED_S = 10.0
_REBERTHED_M = 2.0
_TIMED_WITHIN_S = 6.0  # a departure in a longer gap between reports has no known time


def state_diagram() -> str:
    """In Mermaid, as it stands in the manual."""
    codes = [code.upper() for code in STATE_CODES]
    names = [f"    {code}: {name}" for code, name in zip(codes, STATE_NAMES, strict=True)]
    steps = [f"    {codes[state]} --> {codes[to]}: {words}" for state, _, to, words in TRANSITIONS]
    return "\n".join(["stateDiagram-v2", *names, f"    [*] --> {codes[OUT_OF_SERVICE]}", *steps])


@inner_kernel
def _at_berth(train: Record, platforms: Floats, stop: int) -> bool:
    """In that platform, and not far on from where it stood there."""
    to_m = platforms[stop, TO_M]
    if train["berth"] == stop:
        to_m = min(max(train["berth_m"], platforms[stop, MARK_M]), to_m) + _CLEAR_M
    return bool(platforms[stop, FROM_M] <= train["distance_m"] <= min(to_m, platforms[stop + 1, FROM_M] - 0.01))


@inner_kernel
def _shown(train: Record, platforms: Floats) -> int:
    """All the evidence that holds now, whatever the state. The row after the last platform is infinitely far."""
    stop, at_m, standing = train["stop"], train["distance_m"], train["standing"]
    reached, past, last = at_m >= platforms[stop, FROM_M], at_m > platforms[stop, TO_M], stop + 1 == train["stops"]
    behind = stop > 0 and _at_berth(train, platforms, stop - 1)
    gone = at_m > min(platforms[stop, TO_M] + _CLEAR_M, platforms[stop + 1, FROM_M] - 0.01)
    return int(
        TAKES_TRIP
        | (REACHES_PLATFORM if reached else FALLS_SHORT)
        | (STOPS | STOPS_AGAIN) * standing
        | NEVER_LEFT * (standing and behind)
        | STAYS_STOPPED * (standing and stop > 0 and train["time_s"] - train["since_s"] >= _STALLED_S)
        | MOVES_ON * (not standing or reached or behind)
        | RUNS_THROUGH * (past and not last)
        | ENDS_TRIP * (last and (standing or past))
        | MOVES_OFF * (not standing or gone)
        | GETS_READY * (train["readiness"] == READY and np.isnan(train["ready_s"]))
        | CLEARS_PLATFORM * (stop > 0 and at_m > platforms[stop - 1, MARK_M] and not behind)
        | GOES_BEYOND * (past or not (standing or _at_berth(train, platforms, stop)))
    )


@inner_kernel
def _note(train: Record, platforms: Floats, evidence: int) -> None:
    """Times an event between the two reports around it, by the train's usual rates."""
    time_s, step_s = train["time_s"], train["step_s"]
    seen = train["since_s"] == time_s and step_s > 0
    if evidence & COMES_TO_REST:
        stop = train["stop"] = train["stop"] - (1 if evidence & (STOPS_AGAIN | NEVER_LEFT) else 0)
        # A train that had stopped short, and has now drawn up, arrives again; any other has been there.
        if train["berth"] != stop or train["berth_m"] + _REBERTHED_M < min(
            train["distance_m"], platforms[stop, MARK_M]
        ):
            stopped_s = min(time_s - step_s + train["before_mps"] / train["decel_mps2"], time_s)
            train["arrived_s"], train["ready_s"] = stopped_s if seen else np.nan, np.nan
        train["berth"], train["berth_m"] = stop, train["distance_m"]
    elif evidence == GETS_READY:
        ready_s = time_s - min(step_s, 1.0) / 2
        train["ready_s"] = train["arrived_s"] if train["arrived_s"] > ready_s else ready_s
    elif evidence & (MOVES_OFF | RUNS_THROUGH):
        started_s = time_s - START_LAG_S - train["speed_mps"] / train["accel_mps2"]
        started_s = max(started_s, time_s - step_s - 2 * START_LAG_S - 2 * train["noise_m"])
        timed = evidence == MOVES_OFF and seen and step_s <= _TIMED_WITHIN_S and not train["standing"]
        train["stop"], train["departed_s"] = train["stop"] + 1, started_s if timed else np.nan
    elif evidence == GOES_BEYOND:
        train["stops"] = 0


@inner_kernel
def advance(train: Record, platforms: Floats) -> int:
    """Walks the table, and returns the evidence that it took. A train with no `stops` is out of service."""
    if train["readiness"] == NOT_READY and train["state"] == AT_PLATFORM and train["standing"]:
        train["ready_s"] = np.nan
    found = row = shown = 0
    while row < len(_TABLE) and train["stops"]:
        shown = shown or _shown(train, platforms)
        if _TABLE[row, 0] == train["state"] and shown & _TABLE[row, 1]:
            _note(train, platforms, _TABLE[row, 1])
            train["state"], found, row, shown = _TABLE[row, 2], found | _TABLE[row, 1], 0, 0
        else:
            row += 1
    train["at_platform"] = train["state"] == AT_PLATFORM
    train["on_trip"] = train["stops"] > 0 and train["state"] != TURNING
    return found
