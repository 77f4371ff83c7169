"""A railway whose sensors fail and whose ATS gives orders at random, with a witness that knows the truth."""

import math
import random
from collections import Counter, defaultdict
from dataclasses import replace

from ato_advisor.advisory.core import AdvisoryCore
from ato_advisor.advisory.faults import Event
from protocols import Advice, CommandResult
from protocols.commands import COMMAND_ADAPTER
from sim_harness.plant import onboard as ob
from sim_harness.plant.disturbances import FIELD
from sim_harness.plant.fleet import UnitStage
from sim_harness.plant.sensors import SensorErrors
from sim_harness.runs.outcome import outcome_of
from sim_harness.runs.runner import Scenario

TEN_TIMES = replace(FIELD, sensors=SensorErrors(0.1, 10 * FIELD.sensors.speed_step_mps, 0.2))
FAULTS = ("noise", "scatter", "stuck", "jumps", "gaps", "slow", "fast")


class Spoiler:
    """Spoils one train's reports. Stuck speeds, jumps and gaps come in spells."""

    def __init__(self, faults, dice):
        self.faults, self.dice, self.spells, self.last = faults, dice, {}, None
        self.every_s = dice.choice((2, 3, 5)) if "slow" in faults else 1
        self.per_second = dice.choice((2, 5)) if "fast" in faults and self.every_s == 1 else 1

    def spell(self, kind, time_s, longest_s, value):
        until_s, held = self.spells.get(kind, (0, None))
        if time_s > until_s and kind in self.faults and self.dice.random() < 1 / 150:
            until_s, held = self.spells[kind] = time_s + self.dice.uniform(0, longest_s), value
        return held if time_s <= until_s else None

    def between(self, report):
        last, self.last = self.last, report
        if not last or last.direction != report.direction or report.time_s - last.time_s != 1:
            return [report]
        shares = [i / self.per_second for i in range(1, self.per_second)]
        keys = ("time_s", "position_m", "speed_mps")
        mixed = [
            {key: (1 - share) * getattr(last, key) + share * getattr(report, key) for key in keys} for share in shares
        ]
        return [*(last._replace(**each) for each in mixed), report]

    def __call__(self, report):
        dice, time_s = self.dice, report.time_s
        stuck_mps = self.spell("stuck", time_s, 200, dice.choice((0.0, report.speed_mps, dice.uniform(0, 22))))
        jump_m = self.spell("jumps", time_s, dice.choice((1, 30)), dice.choice((-1, 1)) * dice.uniform(10, 400)) or 0.0
        if self.last is None:  # a first report has nothing to be checked against
            stuck_mps, jump_m = None, 0.0
        reports = self.between(report)
        if self.spell("gaps", time_s, 70, True) or report.seq % self.every_s:
            return []
        spread_m, spread_mps = (3.0, 0.4) if "scatter" in self.faults else (0.0, 0.0)
        return [
            each._replace(
                position_m=each.position_m + jump_m + dice.gauss(0, spread_m),
                speed_mps=abs(each.speed_mps + dice.gauss(0, spread_mps)) if stuck_mps is None else stuck_mps,
            )
            for each in reports
        ]


class FaultyRun:
    """Without a plan there is no advisor. The interlocking enforces the ATS's holds either way."""

    def __init__(self, line, plan, faults, seed, to_s=math.inf):
        self.railway = Scenario(
            line, to_s=to_s, disturbance=TEN_TIMES if "noise" in faults else FIELD, seed=seed
        ).railway(plan)
        self.advisor = plan and AdvisoryCore(line, plan)
        self.wrong, self.troubles, self.seconds_held = [], Counter(), 0
        self._orders, sensors = random.Random(seed), random.Random(-seed)
        self._spoilers = defaultdict(lambda: Spoiler(faults, random.Random(sensors.random())))
        self._holds, self._told, self._latest, self._sent = {}, set(), {}, 0
        self._names = sorted({runner.id for runner in self.railway.runners})

    def energy_kwh(self):
        while not self.railway.done:
            self.railway.step(self._exchange)
        return outcome_of(self.railway).ledger.substation_kwh

    def _command(self, now_s, **fields):
        self._sent += 1
        return (
            self.advisor.on_command(COMMAND_ADAPTER.validate_python({"id": self._sent} | fields), now_s)
            if self.advisor
            else []
        )

    def _order(self, now_s):
        dice, line, outputs = self._orders, self.railway.line, []
        for name in [name for name, until_s in self._holds.items() if until_s <= now_s]:
            del self._holds[name]
            self._told.discard(name)
            outputs += self._command(now_s, kind="release", train_id=name)
        if dice.random() > 1 / 60:
            return outputs
        name, until_s, from_m = dice.choice(self._names), now_s + dice.uniform(5, 150), dice.uniform(0, 3000)
        # The trains run a cancelled trip all the same, which only one that names it can be expected to be advised on.
        named = [runner.trip.id for runner in self.railway.runners if runner.draw.sends_trip_id]
        others = [
            {"kind": "restrict", "from_m": from_m, "to_m": from_m + 100, "speed_kmh": 70, "until_s": until_s},
            {"kind": dice.choice(("substation_out", "substation_in")), "substation": "S2"},
            {"kind": "skip_stop", "train_id": name, "station": dice.choice(line.stations).id},
            {"kind": "cancel_trip", "trip_id": dice.choice(named)},
        ]
        if dice.random() < 0.3:
            return outputs + self._command(now_s, **dice.choice(others))
        self._holds[name] = until_s
        answer = self._command(now_s, kind="hold", train_id=name, until_s=dice.choice((None, until_s)))
        if any(isinstance(each, CommandResult) and each.accepted for each in answer):
            self._told.add(name)
        else:  # it is silent, so the daemon does not know it
            self._told.discard(name)
        return outputs + answer

    def _exchange(self, now_s, reports):
        outputs = []
        if self.advisor:
            spoilt = [each for report in reports for each in self._spoilers[report.train_id](report)]
            outputs = [output for report in spoilt for output in self.advisor.on_report(report, now_s)]
            outputs += self.advisor.on_tick(now_s)
        outputs += self._order(now_s)
        advice = [output for output in outputs if isinstance(output, Advice)]
        self.troubles.update(output.kind for output in outputs if isinstance(output, Event))
        self._latest.update({each.train_id: each for each in advice})
        for name, unit in self.railway.units.items():
            runner, train = unit.runner, self.railway.fleet[unit.runner.row]
            if train[ob.AT_PLATFORM] and unit.stage is UnitStage.ON_TRIP and runner.calls and not runner.finished:
                call = runner.calls[-1]
                train[ob.MAY_LEAVE_S] = max(call.ready_s, call.planned_departure_s, train[ob.MAY_LEAVE_S])
                if name in self._holds:
                    train[ob.MAY_LEAVE_S] = max(train[ob.MAY_LEAVE_S], now_s - self.railway.midnight_s + 1)
                self._witness(runner, now_s)
        return advice

    def _witness(self, runner, now_s):
        """A train that stands at a platform is told to leave by advice to any platform further on that has come due."""
        advice, line, trip = self._latest.get(runner.id), self.railway.line, runner.trip
        self.seconds_held += runner.id in self._told
        ahead = [line.stations[station].id for station in trip.stations[runner.stop + 1 :]]
        if (
            advice is None
            or advice.next_station not in ahead
            or not (advice.depart_s or 0) <= now_s < advice.valid_until_s
        ):
            return
        if "un through" in advice.reason:
            return  # these trains stop where the ATS said they would not
        if runner.id in self._told:
            self.wrong.append(("held", now_s, advice))
        elif advice.trip_id == trip.id and now_s < self.railway.midnight_s + trip.departure_s[runner.stop] - 0.01:
            self.wrong.append(("early", now_s, advice))
