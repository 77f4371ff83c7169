import json
import math
import shutil
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ato_advisor.power import newton, series
from ato_advisor.power.ledger import draw_up
from ato_advisor.power.network import build_network, initial_soc
from ato_advisor.power.series import Loads, solve_series
from ato_advisor.power.wiring import build_wiring
from ato_advisor.railway.layout import BRANCH_M, Join
from ato_advisor.railway.supply import (
    Conductor,
    DeadSection,
    FixedLoad,
    Insulator,
    Inverter,
    Post,
    Storage,
    Substation,
    Supply,
    VoltageLimits,
)
from ato_advisor.runtime.errors import RunError
from sim_harness.bench.loadflows import network_off_v, seeded_line
from tests.support.commands import advisor, advisor_json

LIMITS = VoltageLimits(1000, 1350, 1750, 1800)
ONE = Supply(1500, (4e-5, 4e-5), LIMITS, (Substation("S", 0, 1650, 0.03),))
STORE = Storage(
    "B",
    0,
    capacity_j=3.6e6,
    rated_w=500e3,
    efficiency=0.9,
    charge_v=1680,
    discharge_v=1640,
    resistance_ohm=0.001,
    initial_soc=0,
    min_soc=0,
    max_soc=1,
)


def solve(supply, *steps):
    """Each step is a list of (position, track, watts)."""
    rows = np.array([row for step in steps for row in step], dtype=float).reshape(-1, 3)
    loads = Loads(np.cumsum([0, *map(len, steps)]), *(column.copy() for column in rows.T))
    return loads, solve_series(build_network(supply), loads, initial_soc(supply))


def test_one_train_on_a_stub_by_hand():
    # V (1650 - V) / R = P, with R = 0.03 + 2 km x 0.04.
    _, flows = solve(ONE, [(2000, 0, 2e6)])
    assert flows.train_v[0] == pytest.approx((1650 + math.sqrt(1650**2 - 4 * 0.11 * 2e6)) / 2, abs=1e-4)


def test_a_post_puts_the_two_tracks_in_parallel():
    _, flows = solve(replace(ONE, posts=(Post("P", 2000),)), [(2000, 0, 2e6)])
    assert flows.train_v[0] == pytest.approx((1650 + math.sqrt(1650**2 - 4 * 0.07 * 2e6)) / 2, abs=1e-4)


def stub_v(ohm, power_w):
    return (1650 + math.sqrt(1650**2 - 4 * ohm * power_w)) / 2


@pytest.mark.parametrize(
    ("changes", "place_m", "ohm"),
    [
        ({"conductors": (Conductor(500, 1000, (10e-5, 4e-5)),)}, 2000, 0.03 + 1.5 * 0.04 + 0.5 * 0.1),
        ({"joins": (Join(8000, 0),)}, 2000, 0.03 + 0.04 / (1 / 2 + 1 / 6)),  # both ways round
        ({"joins": (Join(8000, 0),), "insulators": (Insulator("I", 1000, None),)}, 2000, 0.03 + 6 * 0.04),
        ({"joins": (Join(1500, BRANCH_M + 100),)}, BRANCH_M + 1100, 0.03 + 2.5 * 0.04),
    ],
    ids=["stretch", "loop", "insulator", "branch"],
)
def test_the_supply_as_it_is_built_by_hand(changes, place_m, ohm):
    assert solve(replace(ONE, **changes), [(place_m, 0, 1e6)])[1].train_v[0] == pytest.approx(
        stub_v(ohm, 1e6), abs=1e-4
    )


def test_a_fixed_load_draws_like_a_train_and_a_dead_section_gives_nothing():
    depot = replace(ONE, fixed_loads=(FixedLoad("L", 2000, 0, 5e5),))
    assert solve(depot, [(2000, 0, 1e6)])[1].train_v[0] == pytest.approx(stub_v(0.11, 1.5e6), abs=1e-4)
    _, flows = solve(replace(ONE, dead_sections=(DeadSection("G", 900, 950, 0),)), [(920, 0, 1e6), (2000, 1, 1e6)])
    assert flows.train_a[0] == 0 and flows.train_v[1] == pytest.approx(stub_v(0.11, 1e6), abs=1e-4)


@pytest.mark.slow
def test_seeded_networks_agree_with_ngspice():
    if not shutil.which("ngspice"):
        pytest.skip("needs ngspice")
    offs_v = np.array([network_off_v(1 + seed % 3, seed) for seed in range(12)])
    assert np.isfinite(offs_v).sum() >= 8 and np.nanmax(offs_v) < 0.01


def test_a_lone_braking_train_burns_all_but_what_an_inverter_takes():
    assert solve(ONE, [(500, 0, -2e6)])[1].train_a[0] == pytest.approx(0, abs=1e-4)
    _, flows = solve(replace(ONE, inverters=(Inverter("I", 500, 1700, 0.001, 8e5),)), [(500, 0, -2e6)])
    assert flows.train_v[0] == pytest.approx(1800 - 50 * 0.4, abs=1e-4)


def test_a_store_fills_at_its_rated_power_and_gives_back_less():
    supply = replace(ONE, storage=(STORE,))
    loads, flows = solve(supply, *[[(0, 0, -2e6)]] * 10, *[[(0, 0, 2e6)]] * 10)
    assert flows.soc[:10, 0] == pytest.approx(np.minimum(np.arange(1, 11) * 0.125, 1))  # 450 kJ a second into 3.6 MJ
    assert flows.soc[-1, 0] == pytest.approx(0, abs=1e-6)
    ledger = draw_up(supply, loads, flows, 0.0)
    assert ledger.stored_kwh == pytest.approx(1 / 0.9 - 0.9, rel=1e-5) and ledger.imbalance < 1e-6


def test_all_reference_cases(shared, tmp_path):
    references = json.loads((shared / "reference/loadflow/cases.json").read_text())
    (tmp_path / "cases.json").write_text(json.dumps([reference["case"] for reference in references]))
    results = advisor_json("powerflow", tmp_path / "cases.json")

    def agrees(result, expected, floating):
        return (
            all(
                ours[key] == value if key == "id" else abs(ours[key] - value) <= (0.01 if key == "voltage_v" else 1)
                for kind in ("trains", "substations", "inverters", "paralleling_posts")
                for ours, theirs in zip(result[kind], expected[kind], strict=True)
                for key, value in theirs.items()
                if not (floating and key == "voltage_v")
            )
            and abs(result["line_loss_kw"] - expected.get("line_loss_kw", result["line_loss_kw"])) < 1
        )

    assert len(results) == 60
    for result, reference in zip(results, references, strict=True):
        assert agrees(result, reference["expected"], reference["uniqueness"] == "floating"), reference["name"]


def test_a_bad_case_is_named(tmp_path):
    (tmp_path / "cases.json").write_text('[{"nominal_voltage_v": 750, "trains": [{"id": "T", "track": 2}]}]')
    assert "[0].trains[0].track" in advisor("powerflow", tmp_path / "cases.json", status=2).stderr


def random_line(seed):
    random = np.random.default_rng(seed)
    places = np.cumsum(random.uniform(300, 4000, random.integers(1, 9))).round(-2)
    supply = Supply(
        1500,
        tuple(random.uniform(1e-5, 8e-5, 2)),
        LIMITS,
        tuple(
            Substation(
                f"S{i}", m, random.uniform(1560, 1700), random.uniform(0.01, 0.08), i == 0 or random.random() > 0.2
            )
            for i, m in enumerate(places)
        ),
        tuple(Post("P", m) for m in random.uniform(0, places[-1], random.integers(0, 3)).round(-2)),
        tuple(
            Inverter("I", m, random.uniform(1705, 1760), 0.02, random.uniform(3e5, 3e6))
            for m in places[random.random(len(places)) < 0.2]
        ),
        tuple(
            replace(STORE, position_m=m, charge_v=1710, discharge_v=1600, initial_soc=0.3)
            for m in places[random.random(len(places)) < 0.2]
        ),
    )
    steps = [
        [
            (
                round(random.uniform(-500, places[-1] + 500), -2),
                random.integers(2),
                1e5 + random.choice([1, -1, 0]) * random.uniform(0, 6e6),
            )
            for _ in range(count)
        ]
        for count in random.integers(0, 14, 12)
    ]
    return supply, steps


@settings(max_examples=300)
@given(st.integers(0, 10**6))
@pytest.mark.slow
def test_kirchhoff_s_laws_and_the_energy_balance_on_random_lines(seed):
    supply, steps = random_line(seed)
    wiring = build_wiring(supply)
    loads, flows = solve(supply, *steps)
    ledger = draw_up(supply, loads, flows, 1e5)
    assert ledger.imbalance * ledger.substation_kwh < 1e-3
    assert (flows.soc > -1e-6).all() and (flows.soc < 1 + 1e-6).all()
    for step, trains in enumerate(steps):
        ties = {m: flows.node_v[step, wiring.node_at(m)] for m in wiring.cut_m[1:-1].tolist()}
        volts, drawn = {(m, None): v for m, v in ties.items()}, {(m, None): 0.0 for m in ties}
        devices = *supply.substations, *supply.inverters, *(store for store in supply.storage for _ in range(2))
        for device, current_a in zip(devices, flows.device_a[step], strict=True):
            drawn[device.position_m, None] += current_a
        for substation, current_a in zip(supply.substations, flows.device_a[step], strict=False):
            law_a = max(substation.no_load_v - ties[substation.position_m], 0) / substation.resistance_ohm
            assert -current_a == pytest.approx(law_a * substation.in_service, abs=1e-3)
        for row, (position_m, track, asked_w) in enumerate(trains, loads.first[step]):
            node, v = (position_m, None if position_m in ties else track), flows.train_v[row]
            assert volts.setdefault(node, v) == pytest.approx(v, abs=1e-4)
            share = np.clip((v - 1000) / 350 if asked_w > 0 else (1800 - v) / 50, 0, 1)
            drawn[node] = drawn.get(node, 0.0) + asked_w * share / v
        for track in (0, 1):
            for a, b in pairwise(
                sorted((node for node in volts if node[1] in (None, track)), key=lambda node: node[0])
            ):
                current_a = (volts[a] - volts[b]) / ((b[0] - a[0]) * supply.track_ohm_per_m[track])
                drawn[a], drawn[b] = drawn[a] + current_a, drawn[b] - current_a
        assert max(map(abs, drawn.values())) < 0.01


@given(st.integers(0, 10**6))
def test_the_sure_descent_converges_and_is_never_below_the_fast_answer(seed):
    supply, steps = random_line(seed)
    network, trains = build_network(supply), max(steps, key=len)
    work = newton.workspace(network, len(trains))
    work[: len(trains), :3] = trains
    newton.place(network, work, len(trains))
    assert newton.descend(network, work, len(trains), newton.EXACT_A)
    assert (work[: len(trains), newton.TRAIN_V] > solve(supply, trains)[1].train_v - 0.01).all()


def test_threads_give_the_same_answers():
    supply, loads = seeded_line(6, 8, 5000)
    one, two = (solve_series(build_network(supply), loads, np.zeros(0), threads=count) for count in (1, 2))
    assert np.array_equal(one.train_v, two.train_v)


def test_an_unconverged_answer_is_never_returned(monkeypatch):
    monkeypatch.setattr(series, "_solve_steps", series._solve_steps.py_func)
    monkeypatch.setattr(newton, "EXACT_A", 0.0)  # no residual is below it
    with pytest.raises(RunError, match="did not converge in step 0"):
        solve(ONE, [(2000, 0, 2e6)])
