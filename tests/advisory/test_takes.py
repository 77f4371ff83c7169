"""Trains that take a time, a level or nothing: what they are told, and what is learnt of their ATO."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from ato_advisor.advisory.core import AdvisoryCore
from ato_advisor.loading.line import load_line
from ato_advisor.planning.identification import AtoKey, overrun_s, style_of
from ato_advisor.planning.model import Model
from ato_advisor.planning.plan import PeakSettings, build_plan
from ato_advisor.railway.ato import Level
from ato_advisor.railway.line import Allowance
from sim_harness.links.in_process import InProcessLink
from sim_harness.plant.disturbances import FIELD, NONE, TYPICAL
from sim_harness.plant.outfit import Outfit
from sim_harness.runs.comparison import Score, compare_scores
from sim_harness.runs.runner import Scenario, drive, fitted, run_in_process
from tests.support.trains import SEVEN_S, Desk


@pytest.fixture(scope="module")
def planned(line, plan_for):
    return cache(lambda takes, mode: build_plan(line.taking(takes), mode, library=plan_for("eco").library))


class Watched(InProcessLink):
    def __init__(self, line, plan):
        super().__init__(line, plan)
        self.sent = []

    def exchange(self, now_s, reports):
        speeds = {report.train_id: report.speed_mps for report in reports}
        advice = super().exchange(now_s, reports)
        self.sent += [(each, speeds.get(each.train_id)) for each in advice]
        return advice


def watched(line, plan, outfit=None, disturbance=TYPICAL, fleet_line=None, to_s=9 * 3600):
    link = Watched(line, plan)
    scenario = Scenario(fleet_line or line, to_s=to_s, disturbance=disturbance, outfit=outfit or Outfit())
    return link, drive(scenario.railway(plan), link.exchange)


def test_a_level_is_the_slowest_that_is_punctual_and_takes_its_declared_time(line, planned):
    # A to B is planned at 114 % of its minimum, so of 102, 107, 111, 117 and 123 % that is level 3.
    least_s, desk = Model(line).course((0, 1)).fastest.time_s, Desk(line.taking("levels"), planned("levels", "eco"))
    on_time = desk.report("T", SEVEN_S - 10, 0.0, ready=True, trip_id="up-070000")
    assert (on_time.level, on_time.depart_s) == (3, SEVEN_S)
    assert on_time.run_s == pytest.approx(1.11 * least_s, abs=0.15)
    late = desk.report("U", SEVEN_S + 180 + 0.1 * least_s, 0.0, ready=True, trip_id="up-070300")
    assert late.level == 1 and late.phases[-1].until_m == 1200


def test_a_time_runs_from_the_departure_to_the_arrival(line, planned):
    advice = Desk(line.taking("times"), planned("times", "eco")).report("T", SEVEN_S - 10, 0.0, ready=True)
    assert (advice.level, advice.depart_s) == (None, SEVEN_S)
    assert (advice.arrive_s - SEVEN_S, advice.run_s) == pytest.approx((line.run_s[0, 1],) * 2, abs=0.15)
    assert [phase.mode for phase in advice.phases][-2:] == ["coast", "brake"]


def test_one_train_may_differ_from_the_line(line, plan_for):
    desk = Desk(line, plan_for("coordinated"))
    assert desk.report("P", SEVEN_S - 10, 0.0).level is None
    assert desk.report("L", SEVEN_S - 10, 3700.0, direction="down", takes="Levels").level in range(1, 6)
    assert desk.report("N", SEVEN_S - 10, 1200.0, takes="nothing") is None
    assert desk.report("M", SEVEN_S - 10, 3000.0, 15.0, takes="levels").level in range(1, 6)  # first seen under way
    forecast = desk.advisor.forecast(SEVEN_S - 10)
    assert max(forecast.sections[0].demand_kw[:60]) > 2000 and desk.troubles == []


def test_a_held_train_keeps_its_level_and_is_released(line, planned):
    desk = Desk(line.taking("levels"), planned("levels", "coordinated"))
    desk.report("T", SEVEN_S - 10, 0.0, ready=True)
    _, (held,) = desk.command(SEVEN_S - 9, kind="hold", train_id="T")
    assert held.held and held.level and held.depart_s > SEVEN_S + 60
    desk.report("T", SEVEN_S + 29, 0.0, ready=True)
    _, (free,) = desk.command(SEVEN_S + 30, kind="release", train_id="T")
    assert (free.held, free.level, free.depart_s) == (False, 1, SEVEN_S + 30)


def test_a_restriction_lengthens_a_level(line, planned):
    desk = Desk(line.taking("levels"), planned("levels", "eco"))
    before = desk.report("T", SEVEN_S - 20, 0.0, ready=True)
    _, (after,) = desk.command(SEVEN_S - 19, kind="restrict", from_m=400, to_m=700, speed_kmh=30)
    assert after.level == 1 and after.run_s > before.run_s + 400 / (30 / 3.6) - 400 / (60 / 3.6)


@pytest.mark.parametrize("takes", [pytest.param("times", marks=pytest.mark.exhaustive), "levels"])
@pytest.mark.parametrize(
    ("kind", "coasting", "bands_mps"), [("coast", 1, (0, 0)), ("band", 0, (1.8, 3)), ("cruise", 0, (0, 0))]
)
@pytest.mark.slow
def test_each_ato_is_learnt_and_saves_with_service_kept(line, planned, takes, kind, coasting, bands_mps):
    own = line.taking(takes)
    link, outcome = watched(own, planned(takes, "coordinated"), Outfit(kind), FIELD)
    assert not any(speed_mps and speed_mps > 2.5 for _, speed_mps in link.sent)
    assert not {"refused", "not_taking", "not_paying"} & set(link.troubles)
    identified = link.advisor.identified()
    subject = max((key for key in identified if key.leg == (2, 3)), key=lambda key: identified[key].studied)
    style = style_of(identified, subject, "coast", Model(line).course((2, 3)), has_preset=False)
    assert abs(style.coasting - coasting) <= 0.25 and bands_mps[0] <= style.band_mps <= bands_mps[1]
    assert style.rates.brake_mps2 == pytest.approx(0.85, abs=0.07)  # the advisor starts from 0.96
    eco = run_in_process(Scenario(own, disturbance=FIELD, outfit=Outfit(kind)), planned(takes, "eco"))
    against = compare_scores({"eco": [Score.of(eco)], "coordinated": [Score.of(outcome)]})["modes"]["coordinated"]
    assert against["against"]["eco"]["saving_pct"]["mean"] > 3 and against["against"]["eco"]["service_kept"]


@pytest.mark.slow
def test_levels_that_are_slower_than_declared_are_learnt(line, planned):
    own = line.taking("levels")
    slower = {leg: [Level(each.run_s + 3) for each in levels] for leg, levels in fitted(Outfit(), own).levels.items()}
    link, _ = watched(own, planned("levels", "eco"), Outfit(levels=slower), NONE)
    identified = link.advisor.identified()
    subject = max(identified, key=lambda key: identified[key].timed)
    (declared_s, _, _), *_ = identified[subject].overruns
    assert overrun_s(identified, subject, np.array([declared_s])).item() == pytest.approx(3, abs=0.8)
    # Level 3 was punctual as declared, and no longer is.
    knowing = replace(planned("levels", "eco"), identified=identified)
    assert [Desk(own, plan).report("T", SEVEN_S - 10, 0.0).level for plan in (planned("levels", "eco"), knowing)] == [
        3,
        2,
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("declared", "really", "cause"),
    [("phases", "times", "advised as `times`"), ("phases", "nothing", "`phases`"), ("times", "nothing", "`times`")],
)
def test_a_train_that_does_not_take_what_was_declared_is_noticed(line, planned, declared, really, cause):
    link, causes = InProcessLink(line.taking(declared), planned(declared, "coordinated")), set()

    def exchange(now_s, reports):
        causes.update(e.detail["cause"] for e in link.advisor.present_faults(now_s) if e.kind == "not_taking")
        return link.exchange(now_s, reports)

    scenario = Scenario(line.taking(really), disturbance=FIELD, outfit=Outfit(tells=False))
    drive(scenario.railway(None), exchange)
    assert link.troubles["not_taking"] and any(cause in each for each in causes)
    assert really == "times" or not any("advised as" in each for each in causes)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_saving_rises_with_the_share_that_is_advised_and_is_stated_truly(line, plan_for):
    saved_kwh = []
    for share in (1.0, 0.5, 0.0):
        scenario = Scenario(line, outfit=Outfit(others=(("nothing", share),)))
        eco, coordinated = (run_in_process(scenario, plan_for(mode)).summary() for mode in ("eco", "coordinated"))
        saved_kwh.append(eco["substation_kwh"] - coordinated["substation_kwh"])
        assert coordinated["stated_saving_kwh"] == pytest.approx(saved_kwh[-1], rel=0.35, abs=1e-6)
    assert 0 == saved_kwh[0] < saved_kwh[1] < saved_kwh[2]


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(("takes", "ato", "from_h"), [("times", "cruise", 10), ("levels", "band", 7)])
def test_what_the_model_has_wrong_about_an_ato_that_cruises_is_not_stated_as_a_saving(takes, ato, from_h):
    line = load_line("guangzhou-7").taking(takes)
    scenario = Scenario(line, from_h * 3600, (from_h + 3) * 3600, FIELD, outfit=Outfit(ato))
    plans = scenario.plans(["eco", "solo"], PeakSettings())
    eco, solo = (run_in_process(scenario, plans[mode]).summary() for mode in ("eco", "solo"))
    assert solo["stated_saving_kwh"] == pytest.approx(eco["substation_kwh"] - solo["substation_kwh"], rel=0.2)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_solo_knows_nothing_of_other_trains_and_lies_between_eco_and_coordinated(line, plan_for):
    def first_advice(mode, with_other):
        desk = Desk(line, plan_for(mode))
        if with_other:  # it will brake for A as ours could leave
            desk.report("other", SEVEN_S - 10, 500.0, 20.0, direction="down")
        advice = desk.report("T", SEVEN_S - 9, 0.0, ready=True)
        return advice.depart_s, advice.phases

    assert first_advice("solo", True) == first_advice("solo", False)
    assert first_advice("coordinated", True) != first_advice("coordinated", False)
    scores = {m: [Score.of(run_in_process(Scenario(line), plan_for(m)))] for m in ("eco", "solo", "coordinated")}
    modes = compare_scores(scores)["modes"]
    assert modes["solo"]["against"]["eco"]["saving_pct"]["mean"] > 1 and modes["solo"]["against"]["eco"]["service_kept"]
    assert modes["coordinated"]["against"]["solo"]["saving_pct"]["mean"] > 3


@pytest.mark.slow
@pytest.mark.exhaustive
def test_with_no_allowance_trains_are_no_later_than_with_eco(line, plan_for):
    strict = replace(line, allowance=Allowance(0.0, 0.0))
    plans = {"eco": plan_for("eco"), "coordinated": build_plan(strict, "coordinated", library=plan_for("eco").library)}
    scores = {
        m: [Score.of(run_in_process(Scenario(strict, seed=s), plan)) for s in (1, 2)] for m, plan in plans.items()
    }
    against = compare_scores(scores)["modes"]["coordinated"]["against"]["eco"]
    assert against["extra_mean_late_s"]["mean"] <= 0 and against["extra_mean_run_s"]["mean"] <= 0
    assert against["saving_pct"]["mean"] > 1


def test_what_was_learnt_is_taken_up_by_a_new_advisor(line, planned):
    subject = AtoKey("times", (0, 1))
    link, _ = watched(line.taking("times"), planned("times", "eco"), Outfit("cruise"), to_s=7.2 * 3600)
    plan = replace(planned("times", "eco"), identified=link.advisor.identified())
    assert AdvisoryCore(line, plan).identified()[subject].studied == 4
    advice = Desk(line.taking("times"), plan).report("T", SEVEN_S - 10, 0.0, ready=True)
    assert "cruise" in [phase.mode for phase in advice.phases] and advice.phases[0].speed_mps < 20


@pytest.mark.slow
@pytest.mark.exhaustive
def test_solo_keeps_its_saving_through_a_peak_hour(shared):
    """A price of run time that swings between its bounds leaves nothing of it."""
    line = load_line(shared / "lines/yizhuang.yaml")
    eco, hour = build_plan(line, "eco"), Scenario(line, 7 * 3600, 8 * 3600)
    plans = {"eco": eco, "solo": build_plan(line, "solo", library=eco.library)}
    modes = compare_scores({mode: [Score.of(run_in_process(hour, plan))] for mode, plan in plans.items()})["modes"]
    assert (
        modes["solo"]["against"]["eco"]["saving_pct"]["mean"] > 3.5 and modes["solo"]["against"]["eco"]["service_kept"]
    )
