import numpy as np
import pytest

from ato_advisor.motion.drive import POWER_W
from ato_advisor.planning.model import Model
from ato_advisor.planning.pricing import PeakLimits, PricedPath, Pricer
from ato_advisor.planning.reoptimisation import for_prices
from ato_advisor.planning.traffic import empty_traffic


def solved_beside(line, neighbour_w):
    """A 110 s run from Alder, and the same re-optimised for a neighbour that stands at Birch."""
    model, traffic = Model(line), empty_traffic(1, len(neighbour_w))
    traffic.place_m[:], traffic.power_w[:], traffic.track[:] = 1200.0, neighbour_w, 1
    pricer, profiler = Pricer(model, PeakLimits()), model.profiler(model.course((0, 1)))
    like = profiler.taking(110)
    table = pricer.table(traffic, np.array([0]), PricedPath(0, 0.0, 0, like.trace[1].copy()))
    return like, for_prices(profiler, table, pricer.levels, like)


def test_a_train_motors_a_second_time_while_a_neighbour_s_braking_would_be_lost(line):
    neighbour_w = np.where((np.arange(112) >= 35) & (np.arange(112) < 55), -2e6, 0.0)
    like, cut = solved_beside(line, neighbour_w)
    before_j, after_j = ((p.trace[POWER_W, :110] + neighbour_w[:110]).clip(0).sum() for p in (like, cut))
    assert like.trace[POWER_W, 35:55].max() < 81e3 and cut.trace[POWER_W, 35:55].max() > 1e6
    assert after_j < 0.8 * before_j and cut.time_s == pytest.approx(like.time_s, abs=0.25)


def test_with_nothing_to_share_the_stored_run_is_as_good(line):
    like, own = solved_beside(line, np.zeros(112))
    assert (own or like).run.energy_j("wheel") == pytest.approx(like.run.energy_j("wheel"), abs=3e5)
