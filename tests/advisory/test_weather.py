"""The auxiliary load changes with the weather, and trains that report their power show it."""

import pytest

from ato_advisor import Advisor, load_line
from tests.support.scenes import FIVE_STATIONS, A, B, Stage


def standing_kw(stage):
    """What the forecast has the line draw in the next second."""
    return sum(section.demand_kw[0] for section in stage.advisor.forecast(stage.now_s).sections)


@pytest.mark.slow
@pytest.mark.parametrize(("power_kw", "factor"), [(None, 1), (0.0, 1), (3000.0, 1), ("double", 2)])
def test_the_forecast_follows_what_standing_trains_draw(power_kw, factor):
    line = load_line(FIVE_STATIONS)
    written_kw = line.train.auxiliary_w / 1e3
    stage = Stage(Advisor(line), "06:55:00", power_kw=2 * written_kw if power_kw == "double" else power_kw)
    stage.stand(A, 60)
    assert standing_kw(stage) == pytest.approx(factor * written_kw, rel=0.02)


@pytest.mark.slow
def test_the_power_of_moving_trains_is_not_taken_for_auxiliaries():
    line = load_line(FIVE_STATIONS)
    stage = Stage(Advisor(line), "07:00:00")
    stage.stand(A, 5)
    stage.run(A, B, power_kw=500.0)
    stage.stand(B, 6)
    assert standing_kw(stage) == pytest.approx(line.train.auxiliary_w / 1e3, rel=0.02)
