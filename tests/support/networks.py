"""Random railways as GTFS feeds: a trunk with branches, one-way pairs of streets, and a loop at its end.

Some trips turn short or skip a stop.
"""

import cmath
import math
import random
from itertools import pairwise

from ato_advisor.railway.timetable import format_clock


class RandomNetwork:
    """`patterns` are the stops of its trips, each with its direction."""

    def __init__(self, seed):
        self.draws = draws = random.Random(seed)
        self.at, self.metres, self.detours = {"S0": 0j}, {}, {}
        self.has_through_trips_that_turn = False
        trunk = self._chain("S0", 0, draws.randint(2, 6))
        routes = [trunk]
        for side, fork in zip((1, -1), draws.sample(range(len(trunk) - 1), 2), strict=True):
            if fork and draws.random() < 0.6:
                outwards = draws.random() < 0.5
                branch = self._chain(trunk[fork], side * (1 if outwards else 2), draws.randint(1, 3))
                routes.append(trunk[:fork] + branch if outwards else branch[::-1] + trunk[fork + 1 :])
        legs = sorted({leg for route in routes for leg in pairwise(route)})
        self.patterns = [(route[::sign], sign) for route in routes for sign in (1, -1)]
        if draws.random() < 0.6:
            legs += self._loop(trunk)
        for a, b in draws.sample(legs, min(len(legs), draws.randint(0, 3))):
            self.detours |= {(a, b): self._street(a, b, 1), (b, a): self._street(b, a, 0)}
        self.patterns = [(self._with_streets(stops), sign) for stops, sign in self.patterns]
        for stops, sign in draws.sample(self.patterns, 2 if self.patterns[1:] else 1):
            n = draws.randrange(1, len(stops) - 1)
            self.patterns += draws.choice(
                [[], [(stops[: n + 1], sign)], [(stops[n:], sign)], [(stops[:n] + stops[n + 1 :], sign)]]
            )

    def _stop(self, at):
        self.at[name := f"S{len(self.at)}"] = at
        return name

    def _chain(self, first, heading, count):
        names = [first]
        for _ in range(count):
            names.append(self._stop(self.at[names[-1]] + cmath.rect(self.draws.uniform(1000, 1600), heading)))
        return names

    def _loop(self, tail):
        """Replaces the trunk's own trips. Returns the legs that may become one-way pairs."""
        count, draws = self.draws.randint(4, 8), self.draws
        radius_m, junction = count * draws.uniform(200, 260), tail[-1]
        turns = [2 * math.pi * (n + draws.uniform(-0.1, 0.1)) / count for n in range(1, count)]
        ring = [junction, *(self._stop(self.at[junction] + radius_m * (1 - cmath.rect(1, t))) for t in turns), junction]
        six, back = tail[:-1] + ring, tail[-2::-1]
        kind = draws.choice(["six", "six and laps", "apart", "balloon", "balloon both ways", "one way"])
        self.patterns[:2] = {
            "six": [(six, 1), (six[::-1], -1)],
            "six and laps": [(six, 1), (six[::-1], -1), (ring, 1), (ring[2:] + ring[1:3], 1), (ring[::-1], -1)],
            "apart": [(tail, 1), (tail[::-1], -1), (ring, 1), (ring[::-1], -1)],
            "balloon": [(six + back, 1)],
            "balloon both ways": [(six + back, 1), ((six + back)[::-1], -1)],
            "one way": [(six, 1), (ring + back, -1)],
        }[kind]
        if draws.random() < 0.4:  # a second tail, on the far side
            spur = self._chain(ring[count // 2], 0, 2)
            way = ring[: count // 2] + spur if draws.random() < 0.5 else spur[::-1] + ring[count // 2 + 1 :]
            self.patterns += [(way, 1), (way[::-1], -1)]
        self.has_through_trips_that_turn = kind in ("balloon", "balloon both ways", "one way")
        return [] if self.has_through_trips_that_turn else list(pairwise(ring))

    def _street(self, a, b, least):
        count, step = self.draws.randint(least, 2), self.at[b] - self.at[a]
        shares = [(n + 1 + self.draws.uniform(-0.2, 0.2)) / (count + 1) for n in range(count)]
        return [self._stop(self.at[a] + step * complex(share, self.draws.uniform(0.03, 0.12))) for share in shares]

    def _with_streets(self, stops):
        return [stops[0], *(stop for leg in pairwise(stops) for stop in (*self.detours.get(leg, ()), leg[1]))]

    def _length_m(self, a, b):
        straight_m = abs(self.at[a] - self.at[b])
        return self.metres.setdefault(frozenset((a, b)), round(straight_m * self.draws.uniform(1, 1.08), 1))

    def write(self, folder):
        """Returns the stops of each trip. The feed may lack distances and directions, or call either way 0."""
        draws, trips, rows, times = self.draws, {}, [], []
        measured, directions = draws.random() < 0.7, draws.choice([{1: 0, -1: 1}, {1: 1, -1: 0}, {1: "", -1: ""}])
        for stops, sign in draws.sample(self.patterns, len(self.patterns)):
            for _ in range(draws.randint(1, 3)):
                trips[name := f"t{len(trips)}"], gone_m = stops, 0.0
                rows.append(f"M,all,{name},{directions[sign]}")
                for n, stop in enumerate(stops):
                    gone_m += self._length_m(stops[n - 1], stop) if n else 0
                    leave_s = 3600 + 3000 * len(trips) + round(gone_m / 18) + 55 * n
                    clocks = ",".join(map(format_clock, (leave_s - 25, leave_s)))
                    times.append(f"{name},{clocks},{stop},{n},{f'{gone_m:.1f}' * measured}")
        tables = {
            "agency": ["agency_timezone", "UTC"],
            "routes": ["route_id,route_type", "M,1"],
            "stops": ["stop_id,stop_lat,stop_lon"]
            + [f"{name},{10 + at.imag / 111_195:.6f},{10 + at.real / 109_506:.6f}" for name, at in self.at.items()],
            "trips": ["route_id,service_id,trip_id,direction_id", *rows],
            "stop_times": ["trip_id,arrival_time,departure_time,stop_id,stop_sequence,shape_dist_traveled", *times],
        }
        for name, lines in tables.items():
            (folder / f"{name}.txt").write_text("\n".join(lines) + "\n")
        return trips
