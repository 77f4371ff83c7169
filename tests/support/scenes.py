"""Plays reports to the public API on five-stations.yaml, with trains that move by school kinematics."""

from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from protocols import PositionReport
from protocols.commands import COMMAND_ADAPTER

FIVE_STATIONS = Path(__file__).parents[1] / "advisory/five-stations.yaml"
A, B, C, D, E = 0.0, 1100.0, 2400.0, 3400.0, 4900.0
LENGTH_M = 118.0


def at(clock, day="2026-01-05"):
    return datetime.fromisoformat(f"{day}T{clock}").replace(tzinfo=ZoneInfo("Europe/Paris")).timestamp()


def run_between(from_m, to_m, top_mps=17.0, accel_mps2=0.9):
    """Position and speed at each second, until the one before it stands."""
    length_m, sign = abs(to_m - from_m), 1 if to_m > from_m else -1
    top_mps = min(top_mps, (length_m * accel_mps2) ** 0.5)
    ramp_s = top_mps / accel_mps2
    whole_s = length_m / top_mps + ramp_s
    for second in range(1, int(whole_s) + 1):
        speed_mps = min(accel_mps2 * second, top_mps, accel_mps2 * (whole_s - second))
        if second <= whole_s - ramp_s:
            gone_m = speed_mps * second - speed_mps**2 / (2 * accel_mps2)
        else:
            gone_m = length_m - speed_mps**2 / (2 * accel_mps2)
        yield from_m + sign * gone_m, speed_mps


class Stage:
    """One train, T, reports each second, with the fields in `sends`."""

    def __init__(self, advisor, clock, direction="up", **sends):
        self.advisor, self.now_s = advisor, clock if isinstance(clock, float) else at(clock)
        self.sends = {"direction": direction, **sends}
        self.advice, self.others, self._seq = [], {}, 0

    @property
    def latest(self):
        return self.advice[-1]

    def _keep(self, advice):
        own = [each for each in advice if each.train_id == "T"]
        self.advice += own
        return own

    def report(self, position_m, speed_mps=0.0, **more):
        self._seq += 1
        common = {"seq": self._seq, "time_s": self.now_s}
        for name, fields in self.others.items():
            self._keep(self.advisor.report(PositionReport(train_id=name, **common, **fields), self.now_s))
        own = {
            "position_m": position_m,
            "speed_mps": speed_mps,
            "advice_seq": (self.advice and self.latest.seq) or None,
        }
        report = PositionReport(train_id="T", **common, **own | self.sends | more)
        advice = self._keep(self.advisor.report(report, self.now_s))
        self.now_s += 1
        return advice

    def stand(self, position_m, seconds, speed_mps=0.0, **more):
        return [advice for _ in range(seconds) for advice in self.report(position_m, speed_mps, **more)]

    def run(self, from_m, to_m, **more):
        return [advice for state in run_between(from_m, to_m) for advice in self.report(*state, **more)]

    def command(self, **fields):
        self._seq += 1
        result, advice = self.advisor.command(COMMAND_ADAPTER.validate_python({"id": self._seq} | fields), self.now_s)
        assert result.accepted, result.reason
        return self._keep(advice)

    def stays_held(self, position_m, seconds, speed_mps=0.0, **more):
        for _ in range(seconds):
            given = self.report(position_m, speed_mps, **more)
            for advice in (*given, self.latest):
                assert advice.held and advice.depart_s > self.now_s + 30 and advice.valid_until_s > self.now_s + 30
