"""Prices are worked out in lanes of single precision. Here each is worked out alone, in double."""

import numpy as np
import pytest

from ato_advisor.planning.model import Model
from ato_advisor.planning.pricing import Levels, PeakLimits, PricedPath, Pricer, run_costs, trace_cost_j
from ato_advisor.planning.traffic import empty_traffic
from ato_advisor.power.series import Loads, solve_series, substation_w


@pytest.mark.parametrize("seed", range(12))
def test_each_level_s_price_is_what_a_load_flow_of_its_own_gives(line, seed):
    random, model = np.random.default_rng(seed), Model(line)
    pricer, traffic, own_m = Pricer(model, PeakLimits()), empty_traffic(4, 8), random.uniform(0, 3700)
    traffic.track[:], traffic.place_m[:] = random.integers(0, 2, 4), random.uniform(0, 3700, (4, 1))
    traffic.power_w[:] = random.choice([-2.5e6, -1e6, 8e4, 1e6, 2e6], (4, 1))
    table, levels = pricer.table(traffic, np.arange(4), PricedPath(0, 0.0, 0, np.full(8, own_m))), pricer.levels

    def supplied_w(level):
        asked_w = np.r_[levels.idle_w + (level - levels.idle) * levels.step_w, traffic.power_w[:, 0]]
        loads = Loads(np.array([0, 5]), np.r_[own_m, traffic.place_m[:, 0]], np.r_[0.0, traffic.track], asked_w)
        return substation_w(model.network, solve_series(model.network, loads, np.zeros(0))).sum()

    wanted_w = [supplied_w(level) - supplied_w(levels.idle) for level in range(levels.total)]
    assert table[:, 4] == pytest.approx(wanted_w, abs=20e3)


@pytest.mark.parametrize("departures", [1, 16, 17, 40])
def test_a_run_s_cost_at_each_departure_is_the_table_interpolated_along_it(departures):
    random, levels = np.random.default_rng(departures), Levels(1e5, 1e6, 3, 8)
    level_w = levels.idle_w + (np.arange(8) - 3) * levels.step_w
    table = (level_w - levels.idle_w)[:, None] * random.uniform(0, 1.2, (8, 60))
    power_w = random.uniform(level_w[0], level_w[-1], (5, 30)).astype(np.float32)
    power_w[:, 10:20] = levels.idle_w
    wanted = np.array([departures, departures // 2, 0, -3, 99])
    for run, costs_j in enumerate(run_costs(table, levels, power_w, 2, departures, wanted)):
        for first, cost_j in enumerate(costs_j, 2):
            by_hand_j = sum(np.interp(w, level_w, at) for w, at in zip(power_w[run], table.T[first:], strict=False))
            assert cost_j == (pytest.approx(by_hand_j, abs=50) if first - 2 < wanted[run] else np.inf)
            assert trace_cost_j(table, levels, first, power_w[run].astype(float)) == pytest.approx(by_hand_j)
