"""Hand calculations, and the cases that break other calculators."""

import math
from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ato_advisor.motion.dynamics import FULL, Shape, dynamics
from ato_advisor.motion.phases import BRAKING, COASTING, MODE, MOTORING, extract
from ato_advisor.motion.profiles import Profiler
from ato_advisor.motion.runs import Course, NoRunError
from ato_advisor.motion.split import best_split
from ato_advisor.motion.sweep import FORCE, SPEED
from ato_advisor.motion.trajectory import follow
from ato_advisor.motion.way import build_way
from ato_advisor.railway.track import Track, Tunnel
from ato_advisor.railway.train import ForceCurve, Train
from tests.support.integrate import replay_forces

IDEAL = Train(
    100e3, 0.0, 0.0, 20.0, ForceCurve(100e3), ForceCurve(100e3), 0.0, 0.0, 2.0, 2.0, (0.0, 0.0, 0.0), 1.0, 1.0, 0.0
)
METRO = replace(
    IDEAL, rotary_allowance=0.08, traction=ForceCurve(120e3, 1.2e6), davis=(2e3, 20.0, 6.0), service_decel_mps2=0.9
)
LEVEL = Track()


def course(length_m, train=METRO, track=LEVEL, start_mps=0.0, shape=FULL, sign=1, mass_kg=None, end_mps=0.0):
    ends_m = (0.0, float(length_m)) if sign > 0 else (-float(length_m), 0.0)
    return Course(dynamics(train, mass_kg, shape), build_way(track, train, sign), sign, *ends_m, start_mps, end_mps)


def modes(run):
    return [int(mode) for mode, _ in groupby(extract(run.train, run.train, run.grid, run.e, run.metered)[:, MODE])]


def test_a_train_without_resistance_by_hand():
    # 1 m/s² both ways: 20 s and 200 m to reach 20 m/s. In T seconds the best top speed solves 1000 = v (T - v).
    leg = course(1000, IDEAL)
    assert leg.fastest.time_s == pytest.approx(70.0, abs=1e-3)
    top_mps = (90 - math.sqrt(90**2 - 4000)) / 2
    assert leg.least_energy(90).energy_j("wheel") == pytest.approx(0.5 * 100e3 * top_mps**2, rel=2e-3)


def test_rotary_mass_adds_inertia_and_passengers_do_not_rotate():
    # 100 kN on 100 t x 1.1 + 15 t is 0.8 m/s², so 25 s to reach 20 m/s and the same to stop.
    assert course(1000, replace(IDEAL, rotary_allowance=0.1), mass_kg=115e3).fastest.time_s == pytest.approx(
        75.0, abs=1e-3
    )


@pytest.mark.parametrize(
    ("track", "sign", "extra_n"),
    [
        (Track(gradients=((0, 0.01),)), 1, 9810.0),
        (Track(gradients=((0, 0.001),)), -1, -981.0),
        (Track(curvatures_per_m=((0, 1 / 705),)), -1, 981.0),
        (Track(curvatures_per_m=((0, 1 / 130),)), 1, 4905.0),
        (Track(tunnels=(Tunnel(-500, 3500, 2.0),)), 1, 6.0 * 400),
    ],
)
def test_the_force_that_holds_line_speed(track, sign, extra_n):
    run = course(3000, replace(METRO, length_m=100.0), track, sign=sign).fastest
    assert run.metered[FORCE, len(run.e) // 2] == pytest.approx(2e3 + 20 * 20 + 6 * 400 + extra_n, rel=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_limit_shorter_than_the_train_holds_until_its_rear_is_out(sign):
    track = Track(((0, 20.0), (1000, 8.0), (1020, 20.0)))
    run = course(2020, replace(METRO, length_m=150.0), track, sign=sign).fastest
    slow_m = run.grid[0][run.metered[SPEED] <= 8 + 1e-6] - run.grid[0, 0]
    slow_m = slow_m[(slow_m > 500) & (slow_m < 1500)]
    assert (slow_m.min(), slow_m.max()) == pytest.approx((1000, 1170), abs=0.01)


def test_a_stop_at_a_change_of_limit_is_not_bound_by_the_limit_beyond():
    assert course(1000, IDEAL, Track(((0, 20.0), (1000, 2.0)))).fastest.time_s == pytest.approx(70.0, abs=1e-3)
    assert course(1000, IDEAL, Track(((-50, 2.0), (0, 20.0)))).fastest.time_s == pytest.approx(70.0, abs=1e-3)


def test_a_leg_of_300_m_never_reaches_line_speed():
    leg = course(300, IDEAL)
    assert leg.fastest.time_s == pytest.approx(2 * math.sqrt(300), abs=2e-3)
    assert leg.least_energy(40).energy_j("wheel") == pytest.approx(0.5 * 100e3 * 10**2, rel=2e-3)


def test_a_margin_of_200_per_cent_is_pull_hold_coast_brake():
    leg = course(4000, end_mps=1.0, start_mps=1.0)
    run = leg.least_energy(3 * leg.fastest.time_s)
    assert run.time_s == pytest.approx(3 * leg.fastest.time_s, abs=0.01)
    # Pontryagin: braking begins at U = V² r'(V) / (r(V) + V r'(V)), for the holding speed V.
    hold = run.metered[SPEED, np.searchsorted(run.grid[0], 1000)]
    slope, resist = 20 + 12 * hold, 2e3 + 20 * hold + 6 * hold**2
    assert run.time_price_w == pytest.approx(hold**2 * slope, rel=0.02)
    assert run.metered[SPEED, -2] == pytest.approx(hold**2 * slope / (resist + hold * slope), abs=0.4)


def test_several_coasting_phases_appear_at_once_without_a_jump_in_energy():
    leg = course(9000, track=Track(((0, 20.0), (2900, 10.0), (3100, 20.0), (5900, 10.0), (6100, 20.0))))
    runs = [leg.least_energy(leg.fastest.time_s + extra_s) for extra_s in np.arange(0.1, 8, 0.1)]
    assert modes(runs[-1]).count(COASTING) == 3
    drops = -np.diff([run.energy_j("wheel") for run in runs])
    assert (drops > 0).all() and (np.diff(drops) < 0.05 * drops[1:]).all()


@pytest.mark.parametrize(
    ("leg", "time_s", "reason"),
    [
        (course(1000, track=Track(gradients=((0, 0.13),))), 200, "cannot start on the slope of 130.0 permille at 0 m"),
        (course(6000, track=Track(gradients=((0, 0.0), (500, 0.14)))), 900, "on the slope of 140.0 permille"),
        (
            course(1000, track=Track(gradients=((0, -0.11),))),
            200,
            "brakes cannot hold the train on the descent of 110.0",
        ),
        (course(1000, IDEAL), 69.9, "69.9 s is below the minimum run time of 70.000 s"),
        (course(150, start_mps=20.0), 20, "too fast to stop in the 150 m"),
    ],
)
def test_an_impossible_run_gets_a_plain_reason(leg, time_s, reason):
    with pytest.raises(NoRunError, match=reason):
        leg.least_energy(time_s)


def test_the_rest_of_an_optimal_run_is_optimal():
    leg = course(2500, track=Track(gradients=((0, 0.005), (900, -0.012), (1500, 0.008))))
    whole = leg.least_energy(170)
    k = 10
    rest = replace(leg, start_m=whole.grid[0, k], start_mps=whole.metered[SPEED, k]).least_energy(
        170 - whole.metered[0, k]
    )
    assert whole.metered[3, k] + rest.energy_j("wheel") == pytest.approx(whole.energy_j("wheel"), rel=1e-3)


def test_a_train_caught_over_a_new_limit_brakes_down_to_it():
    run = course(1500, track=Track(((0, 7.0),)), start_mps=18.0).least_energy(260, credit=0.4)
    assert run.metered[SPEED][run.grid[0] > (18**2 - 7**2) / (2 * 0.85)].max() <= 7 + 1e-6


def test_softened_shapes_keep_their_caps():
    run = course(2000, shape=Shape(0.5, 0.4, 0.7)).least_energy(150)
    mean_mps = (run.metered[SPEED, 1:] + run.metered[SPEED, :-1]) / 2
    power_w = run.metered[FORCE, :-1] * mean_mps
    assert power_w.max() == pytest.approx(0.5 * 1.2e6, rel=0.005)
    assert power_w.min() == pytest.approx(-0.4 * 108e3 * 0.9 * 20, rel=0.02)
    assert (np.diff(run.e) / np.diff(run.grid[0])).min() == pytest.approx(-0.7 * 0.9, rel=0.005)


def test_a_comfort_limit_gives_fewer_changes_on_time_for_less_than_a_steady_speed():
    hills = tuple((400.0 * i, 0.025 * (-1) ** i) for i in range(12))
    leg = course(4800, track=Track(gradients=hills))
    free, calm = (Profiler(leg, leg.train, max_changes=limit).taking(285) for limit in (None, 3))
    assert free.mode_changes > 6 and calm.mode_changes <= 3 and calm.time_s <= 285
    steady = [replace(leg, way=build_way(Track(((0, v),), hills), METRO, 1)).fastest for v in np.arange(17, 20, 0.05)]
    steady_j = min(run.energy_j("wheel") for run in steady if run.time_s <= 285)
    assert free.run.energy_j("wheel") < calm.run.energy_j("wheel") < steady_j


def test_the_best_split_beats_every_neighbouring_one():
    legs = [course(800), course(2500, track=Track(gradients=((0, 0.01),))), course(1400)]
    runs = best_split(legs, 360, 0.0)
    assert sum(run.time_s for run in runs) == pytest.approx(360, abs=0.01)
    assert [run.time_price_w for run in runs] == pytest.approx([runs[0].time_price_w] * 3, rel=0.02)
    for moves in ((1, -1, 0), (-1, 1, 0), (0, 1, -1), (0, -1, 1), (1, 0, -1), (-1, 0, 1)):
        other_j = sum(
            leg.least_energy(run.time_s + by).energy_j("wheel") for leg, run, by in zip(legs, runs, moves, strict=True)
        )
        assert other_j > sum(run.energy_j("wheel") for run in runs)


def test_the_best_split_keeps_each_leg_within_its_bounds():
    legs = [course(800), course(2500), course(1400)]
    free_s = [run.time_s for run in best_split(legs, 360, 0.0)]
    runs = best_split(legs, 360, 0.0, [(0, free_s[0] - 4), (0, 999), (free_s[2] + 9, 999)])
    assert [run.time_s for run in runs] == pytest.approx(np.add(free_s, [-4, -5, 9]), abs=0.1)


def random_course(seed):
    random = np.random.default_rng(seed)
    length_m = random.uniform(300, 5000)

    def steps(count, low, high):
        return tuple(
            zip(
                np.sort(random.uniform(0, length_m, count)).tolist(),
                random.uniform(low, high, count).tolist(),
                strict=True,
            )
        )

    track = Track(steps(random.integers(1, 6), 8, 25), steps(random.integers(1, 10), -0.03, 0.03))
    return course(length_m, track=track, start_mps=1.0, end_mps=1.0), track


@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.7]))
@pytest.mark.slow
def test_energy_never_rises_with_more_time(seed, credit):
    leg, track = random_course(seed)
    runs = [leg.least_energy(leg.fastest.time_s * margin, credit) for margin in (1.0, 1.003, 1.02, 1.1, 1.3, 2.0)]
    costs_j = [run.metered[3, -1] - credit * run.metered[4, -1] for run in runs]
    assert (np.diff(costs_j) < 1e-4 * runs[0].energy_j("wheel")).all()
    time_s, _, _, over_mps, _ = replay_forces(track, METRO, runs[3])
    assert time_s == pytest.approx(runs[3].time_s, abs=0.15) and over_mps < 0.05


@given(st.integers(0, 10**6), st.floats(1.0, 1.4))
def test_profiles_are_drivable_and_do_what_they_say(seed, margin):
    leg = replace(random_course(seed)[0], start_mps=0.0, end_mps=0.0)
    profile = Profiler(leg, leg.train, 0.4).taking(leg.fastest.time_s * margin)
    assert profile.time_s < leg.fastest.time_s * margin + 1.0
    assert all({a, b} != {MOTORING, BRAKING} for a, b in pairwise(profile.phases[:, MODE]))
    assert follow(leg, profile.phases).time_s == pytest.approx(profile.time_s, rel=0.005)
    assert profile.trace[0].sum() == pytest.approx(profile.run.energy_j("net"), abs=1.0)
