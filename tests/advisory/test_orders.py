"""The record of answers, and how two daemons' copies of the orders come together."""

import json
import random

import pytest

from ato_advisor.advisory.regulate.orders import MOST_ANSWERS, Orders
from protocols.commands import COMMAND_ADAPTER
from tests.support.trains import NOON_S, Desk
from tests.support.wire import RESTRICTION

LIFT = {"id": "lift", "kind": "lift", "restriction_id": "tsr"}


@pytest.fixture
def desk(line, plan_for):
    return lambda: Desk(line, plan_for("eco"))


def waited(desk, waited_s, now_s=NOON_S, **fields):
    return desk.advisor.on_command(COMMAND_ADAPTER.validate_python(fields), now_s, waited_s)[0]


def copy_of(desk):
    return Orders.from_json(desk.advisor.orders.to_json())


@pytest.mark.parametrize("seed", range(5))
def test_daemons_that_each_missed_some_commands_end_with_the_orders_of_one_that_had_all(desk, seed):
    dice, whole, parts = random.Random(seed), desk(), [desk(), desk()]
    for n in range(40):
        own = dice.choice(parts)
        switch = {"kind": dice.choice(["substation_out", "substation_in"]), "substation": dice.choice(["S1", "S2"])}
        lifts = [{"kind": "lift", "restriction_id": name} for name in own.advisor.orders.restrictions]
        for each in (whole, own):
            each.command(NOON_S + n, **random.Random(n).choice([RESTRICTION, switch, *lifts[:2]]) | {"id": f"c{n}"})
        if dice.random() < 0.2:
            own.advisor.resume(copy_of(parts[parts[0] is own]))
    one, other = map(copy_of, parts)
    for merged in (one.merged(other), other.merged(one)):
        assert merged.restrictions == whole.advisor.orders.restrictions
        assert merged.in_service == whole.advisor.orders.in_service
        assert merged.merged(one) == merged == one.merged(other)


def test_an_old_copy_brings_back_no_order_whose_end_has_been_forgotten(desk):
    own = desk()
    own.command(NOON_S, **RESTRICTION)
    own.command(NOON_S, **RESTRICTION | {"id": "lasting"})
    old = copy_of(own)
    own.command(NOON_S + 10, **LIFT)
    own.command(NOON_S + 90_000, kind="substation_out", substation="S1")
    assert len(own.advisor.orders.answers) == 1
    fresh = desk()  # as a daemon with an empty disk, which answered once before it heard of the rest
    fresh.command(NOON_S + 90_001, kind="substation_out", substation="S3")
    merged = copy_of(fresh).merged(copy_of(own)).merged(old)
    assert (set(merged.restrictions), set(merged.in_service)) == ({"lasting"}, {"S1", "S3"})


def test_orders_without_answers_count_by_their_time_as_a_release_wrote_them(desk):
    own = desk()
    own.command(NOON_S, **RESTRICTION)
    lifted = Orders.from_json(json.dumps({"format": "ato-orders/1", "changed_s": NOON_S + 5}))
    older = Orders.from_json(json.dumps({"format": "ato-orders/1", "changed_s": NOON_S - 5}))
    assert not copy_of(own).merged(lifted).restrictions and copy_of(own).merged(older).restrictions


def test_a_refusal_is_repeated_for_a_copy_that_waited_and_judged_anew_for_one_sent_now(desk):
    own = desk()
    assert not own.command(NOON_S, **LIFT)[0].accepted and own.command(NOON_S, **RESTRICTION)[0].accepted
    assert not waited(own, 2.0, **LIFT).accepted and own.advisor.orders.restrictions
    assert own.command(NOON_S, **LIFT)[0].accepted and not own.advisor.orders.restrictions


def test_what_goes_stale_while_it_waits(desk):
    own = desk()
    own.report("T", NOON_S, 0.0)
    hold = {"kind": "hold", "train_id": "T"}
    assert "stale" in waited(own, 601.0, id="a", **hold).reason and waited(own, 599.0, id="b", **hold).accepted
    assert waited(own, 3600.0, id="c", issued_s=NOON_S - 5, **hold).accepted
    assert waited(own, 3600.0, **RESTRICTION).accepted and "stale" in waited(own, 90_000.0, **LIFT).reason
    for n in range(MOST_ANSWERS):
        own.command(NOON_S + n / 10, id=f"x{n}", kind="release", train_id="nobody")
    assert "stale" in waited(own, 300.0, NOON_S + 200, **RESTRICTION).reason  # it may be among those forgotten


def test_a_skip_outlasts_a_silence_and_ends_behind_the_train(desk):
    own = desk()
    own.report("T", NOON_S, 300.0, 17.0)
    own.command(NOON_S, kind="skip_stop", train_id="T", station="B")
    own.advisor.forget("T")
    assert own.report("T", NOON_S + 20, 600.0, 17.0).next_station == "C"
    own.report("T", NOON_S + 75, 1400.0, 15.0)
    own.advisor.forget("T")
    assert own.report("T", NOON_S + 900, 300.0, 17.0).next_station == "B"
