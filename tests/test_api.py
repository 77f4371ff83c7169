import pytest

import ato_advisor
from protocols import PositionReport, Restrict
from tests.support.trains import NOON_S, top_speed_between


def test_the_whole_api_is_there_and_documented():
    assert ato_advisor.__all__ == ["Advisor", "InputError", "Line", "RunError", "load_line"]
    assert all(getattr(ato_advisor, name).__doc__ for name in ato_advisor.__all__)
    assert [name for name in dir(ato_advisor.Advisor) if name[0] != "_"] == [
        "command",
        "forecast",
        "report",
        "saving_kwh",
        "status",
        "target",
        "troubles",
    ]


def test_the_advisor_answers_counts_faults_and_lets_orders_expire(line):
    advisor = ato_advisor.Advisor(line, mode="eco")

    def report(after_s, position_m=0.0):
        fields = {"train_id": "T", "seq": 1, "direction": "up", "position_m": position_m, "speed_mps": 0}
        return advisor.report(PositionReport(**fields, time_s=NOON_S + after_s), NOON_S + after_s)

    assert report(0)[0].next_station == "B" and report(1, 99_000) == [] and advisor.troubles == {"off_line": 1}
    order = Restrict(id="r", kind="restrict", from_m=700, to_m=900, speed_kmh=25, until_s=NOON_S + 9)
    result, (slowed,) = advisor.command(order, NOON_S + 1)
    assert result.accepted and top_speed_between(slowed, (0, 0), 700, 900) < 7
    assert top_speed_between(report(10)[-1], (0, 0), 700, 900) > 10
    with pytest.raises(ato_advisor.InputError, match="Unix seconds"):
        advisor.forecast(1000 * NOON_S)
    with pytest.raises(ato_advisor.InputError, match="'cruise' is not among"):
        ato_advisor.Advisor(line, mode="cruise")
