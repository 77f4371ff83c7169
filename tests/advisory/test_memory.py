"""The daemon swaps plans every ten minutes and seldom collects cycles, so what it replaces has to go at once."""

import gc
import weakref
from dataclasses import replace

import pytest

from ato_advisor.planning.plan import build_plan
from tests.support.lines import FEW, SHORT_TRAIN, changed_line
from tests.support.trains import NOON_S, Desk


@pytest.fixture(params=[[], [SHORT_TRAIN]], ids=["one type", "two types"])
def desk(request, tmp_path):
    line = changed_line(tmp_path, train_types=request.param, service__periods=FEW)
    plan = build_plan(line, "coordinated")
    desk = Desk(replace(line), replace(plan))  # copies, that nothing else refers to
    assert desk.report("T", NOON_S, 0.0, **({"train_type": "short"} if request.param else {}))
    gc.disable()
    yield desk
    gc.enable()


def test_a_plan_that_was_swapped_out_is_freed_without_a_collection(desk):
    advisor = desk.advisor
    old = [weakref.ref(each) for each in (advisor.plan, advisor.model)]
    advisor.adopt(replace(advisor.plan, version=2))
    assert [each() is None for each in old] == [True] * 2


def test_a_line_that_was_replaced_is_freed_with_all_that_was_made_for_it(desk):
    advisor = desk.advisor
    old = [weakref.ref(each) for each in (advisor.line, advisor.plan, advisor.model)]
    advisor.take_up(replace(advisor.line), [replace(advisor.plan)])
    assert [each() is None for each in old] == [True] * 3
