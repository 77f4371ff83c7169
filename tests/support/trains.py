"""Drives the advisory core by hand, a report at a time."""

from datetime import date
from itertools import pairwise

from ato_advisor.advisory.core import AdvisoryCore
from ato_advisor.advisory.faults import Event
from ato_advisor.railway.timetable import midnight_s
from protocols import Advice, PositionReport, parse_command
from protocols.commands import COMMAND_ADAPTER

MIDNIGHT_S = midnight_s(date(2026, 1, 5), "Europe/Berlin")
SEVEN_S = MIDNIGHT_S + 7 * 3600
NOON_S = MIDNIGHT_S + 12 * 3600  # when no trip runs


class Desk:
    def __init__(self, line, *plans):
        self.advisor = AdvisoryCore(line, *plans)
        self.troubles = []
        self.seq = 0
        self.latest = {}

    def take(self, outputs):
        self.troubles += [output.kind for output in outputs if isinstance(output, Event)]
        advice = [output for output in outputs if isinstance(output, Advice)]
        self.latest.update({each.train_id: each for each in advice})
        return advice

    def report(self, name, time_s, position_m, speed_mps=0.0, direction="up", now_s=None, **more):
        self.seq += 1
        following = self.latest[name].seq if name in self.latest else None
        fields = {"train_id": name, "seq": self.seq, "time_s": time_s, "direction": direction, "advice_seq": following}
        report = PositionReport(**fields | {"position_m": position_m, "speed_mps": speed_mps} | more)
        advice = self.take(self.advisor.on_report(report, now_s or time_s))
        return advice[0] if advice else None

    def command(self, time_s, **fields):
        self.seq += 1
        command = COMMAND_ADAPTER.validate_python({"id": f"c{self.seq}"} | fields)
        result, *rest = self.advisor.on_command(parse_command(command.model_dump_json()), time_s)
        return result, self.take(rest)


def top_speed_between(advice, start, from_m, to_m):
    """Between phase ends, squared speed is taken as linear in distance."""
    points = [start, *((phase.until_m, phase.speed_mps) for phase in advice.phases)]
    speeds = []
    for (a_m, a_mps), (b_m, b_mps) in pairwise(points):
        for at_m in (max(a_m, from_m), min(b_m, to_m)) if a_m < to_m and b_m > from_m else ():
            share = (at_m - a_m) / (b_m - a_m)
            speeds.append(((1 - share) * a_mps**2 + share * b_mps**2) ** 0.5)
    return max(speeds)
