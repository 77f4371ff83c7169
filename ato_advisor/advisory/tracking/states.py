"""The states that a train can be in, and the one table of how it passes between them.

One report may bring several pieces of evidence, as after a gap; the table is then walked until none is left. Nothing
here rests on a speed reading alone, and each step towards "it has left" has a way back.
"""

from enum import Enum


class State(Enum):
    OUT_OF_SERVICE = "out of service"
    RUNNING = "running"
    STALLED = "stalled"
    APPROACHING = "approaching"
    AT_PLATFORM = "at the platform"
    LEAVING = "leaving"
    TURNING = "turning"


class Evidence(Enum):
    TAKES_TRIP = "has a platform ahead"
    REACHES_PLATFORM = "comes within reach of the mark"
    FALLS_SHORT = "is found to be short of it"
    RUNS_THROUGH = "runs through"
    STOPS = "stands"
    ENDS_TRIP = "stands at its last stop"
    GETS_READY = "says that it is ready"
    MOVES_OFF = "is seen to move"
    STOPS_AGAIN = "stands again"
    CLEARS_PLATFORM = "is 40 m on"
    NEVER_LEFT = "stands in the platform behind"
    STAYS_STOPPED = "stands for 10 s"
    MOVES_ON = "moves again"
    GOES_BEYOND = "runs on, or takes its next trip"


# For each state, in the order in which they are tried. A train that changes ends or trips, or reports
# `in_service: false`, starts again from OUT_OF_SERVICE.
TRANSITIONS: dict[State, dict[Evidence, State]] = {
    State.OUT_OF_SERVICE: {Evidence.TAKES_TRIP: State.RUNNING},
    State.RUNNING: {
        Evidence.REACHES_PLATFORM: State.APPROACHING,
        Evidence.NEVER_LEFT: State.AT_PLATFORM,
        Evidence.STAYS_STOPPED: State.STALLED,
    },
    State.STALLED: {Evidence.MOVES_ON: State.RUNNING},
    State.APPROACHING: {
        Evidence.RUNS_THROUGH: State.RUNNING,
        Evidence.FALLS_SHORT: State.RUNNING,
        Evidence.ENDS_TRIP: State.TURNING,
        Evidence.STOPS: State.AT_PLATFORM,
    },
    State.AT_PLATFORM: {Evidence.MOVES_OFF: State.LEAVING, Evidence.GETS_READY: State.AT_PLATFORM},
    State.LEAVING: {Evidence.CLEARS_PLATFORM: State.RUNNING, Evidence.STOPS_AGAIN: State.AT_PLATFORM},
    State.TURNING: {Evidence.GOES_BEYOND: State.OUT_OF_SERVICE},
}


def state_diagram() -> str:
    """In Mermaid, as it stands in the manual."""
    names = [f"    {state.name}: {state.value}" for state in State]
    steps = [
        f"    {state.name} --> {to.name}: {evidence.value}"
        for state, ways in TRANSITIONS.items()
        for evidence, to in ways.items()
    ]
    return "\n".join(["stateDiagram-v2", *names, f"    [*] --> {State.OUT_OF_SERVICE.name}", *steps])
