"""How every report names, explains and colours the driving modes."""

from typing import NamedTuple

from ato_advisor.formats import charts

AS_RUN = "as run"


class ModeStyle(NamedTuple):
    phrase: str  # its name in a sentence
    meaning: str  # completes "PHRASE ..."
    colour: str


STYLES = {
    "cruise": ModeStyle(
        "cruise driving", "uses no advice: each train holds the lowest steady speed that keeps time", charts.GREY
    ),
    "unadvised": ModeStyle(
        "unadvised driving",
        "leaves each train's own ATO to meet the ATS's targets, or else the timetable",
        charts.VERMILION,
    ),
    "eco": ModeStyle(
        "eco driving",
        "gives each train its least-energy punctual run with no regard to other trains, as existing products do",
        charts.ORANGE,
    ),
    "solo": ModeStyle(
        "solo advice",
        "may add as much lateness as coordinated advice but ignores the other trains, so a saving against it is "
        "what coordination itself earns",
        charts.PURPLE,
    ),
    "coordinated": ModeStyle(
        "coordinated advice",
        "is what the daemon gives by default: on the published timetable, it times each train's motoring to use "
        "other trains' braking energy",
        charts.BLUE,
    ),
    "optimised": ModeStyle(
        "optimised advice",
        "is coordinated advice on a timetable that is retimed for energy, which the operator would have to adopt",
        charts.GREEN,
    ),
    AS_RUN: ModeStyle(
        "the service as run",
        "is an estimate: the line file's train keeps the recorded times at a steady speed between stations",
        charts.SKY,
    ),
}


def colour_of(mode: str) -> str:
    return STYLES[mode].colour


def phrase_of(mode: str) -> str:
    return STYLES[mode].phrase


def meaning_of(mode: str) -> str:
    """As a sentence."""
    return f"{phrase_of(mode).capitalize()} {STYLES[mode].meaning}."
