"""An ATS and two standing trains, which know by the manual, and not by the product's code, what advice has to obey."""

import math
import time

from protocols import Advice
from tests.support.trains import top_speed_between

TRAINS = {"T1": (0.0, "up"), "T2": (3700.0, "down")}
# Changes for `write_line`. A coasting train then slows at one rate, so that the phases tell its speed everywhere.
LEVEL = dict.fromkeys(("gradients", "curves", "tunnels")) | {
    "train__resistance": {"a_kn": 6, "b_kn_per_kmh": 0, "c_kn_per_kmh2": 0}
}
_REPORT_EVERY_S, _RESEND_EVERY_S = 0.2, 2.0
_TIMED_S = 3000.0  # outlasts a run, but not a clock that is an hour ahead


def _subject(command):
    """What a command sets or ends."""
    match command["kind"]:
        case "restrict" | "lift":
            return "restrictions", command.get("restriction_id", command["id"])
        case "hold" | "release":
            return "holds", command["train_id"]
        case "skip_stop":
            return "skips", (command["train_id"], command["station"])
        case "cancel_trip" | "add_trip":
            return "trips" if command["kind"] == "add_trip" else "cancelled", command["trip_id"]
        case "retime_trip":
            return "trips", command["trip_id"]
        case "regulate":
            return "regulation", "line"
    return "substations", command["substation"]


def _breaks(advice, order):
    """`advice` is one that lets its train leave."""
    from_m, direction = TRAINS[advice.train_id]
    if advice.depart_s >= order.get("until_s", math.inf) - 0.01:
        return False
    if order["kind"] == "restrict":
        sign = 1 if direction == "up" else -1
        phases = []
        for phase in advice.phases:
            if phase.mode == "cruise" and phases and (over := phases[-1].speed_mps ** 2 - phase.speed_mps**2) > 0:
                # A train that comes to a cruise too fast brakes to its speed, at the line's 1 m/s2.
                phases.append(phase.model_copy(update={"until_m": phases[-1].until_m + over / 2}))
            phases.append(phase.model_copy(update={"until_m": sign * phase.until_m}))
        low_m, high_m = sorted((sign * order["from_m"], sign * order["to_m"]))
        run = advice.model_copy(update={"phases": phases})
        return low_m < phases[-1].until_m and (
            top_speed_between(run, (sign * from_m, 0), low_m, high_m) > order["speed_kmh"] / 3.6 + 0.1
        )
    if order["kind"] == "cancel_trip":
        return advice.trip_id == order["trip_id"]
    own = order.get("train_id") == advice.train_id
    return own and (order["kind"] == "hold" or advice.next_station == order["station"])


class Witness:
    """It raises as soon as a train takes advice as current that breaks an accepted order, or whose `seq` has fallen."""

    def __init__(self, peer, clock):
        self.peer, self.clock = peer, clock
        self.orders, self.current, self.answers = {}, {}, {}
        self.status, self.listed, self.checked = {"state": "offline"}, None, 0
        self.reporting = True
        self._sent, self._reported_s, self._seq = {}, -math.inf, 0

    def breaches(self, names=TRAINS):
        now_s = self.clock()
        lets_go = [a for name in names if (a := self.current.get(name)) and max(a.depart_s, now_s) < a.valid_until_s]
        orders = [order for order in self.orders.values() if now_s < order.get("until_s", math.inf)]
        return [(order, advice) for advice in lets_go for order in orders if _breaks(advice, order)]

    def _take(self, topic, body):
        if topic == "status":
            self.status = body
        elif topic == "ats/orders":
            self.listed = body
        elif topic == "ats/result":
            command, first = self._sent[body["id"]], body["id"] not in self.answers
            assert self.answers.setdefault(body["id"], body)["accepted"] == body["accepted"], body
            if first and body["accepted"] and command["kind"] not in ("lift", "release", "substation_in"):
                self.orders[_subject(command)] = command
        elif topic.startswith("train/"):
            advice = Advice(**body)
            last = self.current.get(advice.train_id)
            assert not last or advice.epoch < last.epoch or advice.seq >= last.seq, f"seq fell: {last} {advice}"
            if not last or (advice.epoch, advice.seq) > (last.epoch, last.seq):
                self.current[advice.train_id], self.checked = advice, self.checked + 1
                assert not self.breaches([advice.train_id]), self.breaches([advice.train_id])

    def until(self, condition, timeout_s=120):
        """The trains report meanwhile."""
        deadline_s = time.monotonic() + timeout_s
        while not (result := condition()):
            assert time.monotonic() < deadline_s, f"it never came to pass; {self.status} {self.breaches()}"
            if self.reporting and time.monotonic() - self._reported_s > _REPORT_EVERY_S:
                self._reported_s, self._seq = time.monotonic(), self._seq + 1
                for name, (position_m, direction) in TRAINS.items():
                    following = self.current[name].seq if name in self.current else None
                    self.peer.report(name, position_m, 0.0, self._seq, self.clock(), direction, advice_seq=following)
            self.peer.poll("ats/result", 0.05)
            while self.peer.seen:
                self._take(*self.peer.seen.pop(0))
        return result

    def wait(self, seconds):
        until_s = time.monotonic() + seconds
        self.until(lambda: time.monotonic() > until_s)

    def is_advised(self):
        """Each train has valid advice of the daemon that the status names."""
        advice = [self.current.get(name) for name in TRAINS]
        return self.status["state"] in ("online", "degraded") and all(
            each and each.issuer == self.status["issuer"] and each.valid_until_s > self.clock() for each in advice
        )

    def alarms(self):
        return {alarm["code"] for alarm in self.status.get("alarms", ())}

    def send(self, command):
        """An order that a new command is about to end or replace binds no longer."""
        if command["id"] not in self._sent and command["kind"] in ("lift", "release", "substation_in", "hold"):
            self.orders.pop(_subject(command), None)
        self._sent[command["id"]] = command
        self.peer.send("ats/command", command, qos=1)

    def answer_to(self, command):
        """It is sent again until it is answered."""
        for _ in range(90):
            resend_s = time.monotonic() + _RESEND_EVERY_S
            self.until(lambda resend_s=resend_s: command["id"] in self.answers or time.monotonic() > resend_s)
            if command["id"] in self.answers:
                return self.answers[command["id"]]
            self.send(command)
        raise AssertionError(f"{command} was never answered")

    def order(self, **command):
        self.send(command)
        answer = self.answer_to(command)
        assert answer["accepted"], answer

    def lists_all(self, but=()):
        """Whether `ats/orders` has what was accepted, and nothing else."""
        if not (listed := self.listed):
            return False
        keys = {"restrictions": "id", "holds": "train_id", "substations": "substation"}
        found = {
            (table, (each["train_id"], each["station"]) if table == "skips" else each[keys.get(table, "trip_id")])
            for table in ("restrictions", "holds", "skips", "cancelled", "trips", "substations")
            for each in listed[table]
        }
        return found == self.orders.keys() - set(but)

    def draw(self, dice, name, trips, substations):
        """A command, and whether it is to be accepted. The first substation stays in."""
        train, timed = dice.choice(list(TRAINS)), dice.choice([{}, {"until_s": self.clock() + _TIMED_S}])
        kinds = "restrict", "lift", "hold", "release", "substation_out", "substation_in", "skip_stop", "cancel_trip"
        kind = dice.choices([*kinds, "add_trip"], [6, 8, 3, 5, 2, 2, 1, 1, 0.3])[0]
        fields, accepted = {"train_id": train}, kind != "release" or ("holds", train) in self.orders
        if kind == "restrict":
            fields = {"from_m": (m := dice.randrange(100, 3400)), "to_m": m + 200, "speed_kmh": dice.choice([25, 40])}
        elif kind == "lift":
            which = dice.choice([*(key for table, key in self.orders if table == "restrictions"), "none"])
            fields, accepted = {"restriction_id": which}, which != "none"
        elif kind == "skip_stop":
            fields["station"] = dice.choice("BC")
        elif kind == "cancel_trip":
            fields = {"trip_id": dice.choice(trips)}
        elif kind == "add_trip":
            fields = {"trip_id": name, "direction": "up", "departure_s": self.clock() + 5 * 3600}
        elif kind.startswith("substation"):
            fields = {"substation": dice.choice([*substations[1:], "none"])}
            accepted = fields["substation"] != "none"
        return {"id": name, "kind": kind} | fields | (timed if kind in ("restrict", "hold") else {}), accepted
