"""A link that calls the advisory core directly, in the same process."""

import math
from collections import Counter, defaultdict

from ato_advisor.advisory.core import AdvisoryCore
from ato_advisor.advisory.faults import Event
from ato_advisor.kernels.numeric import Floats
from ato_advisor.planning.plan import Plan
from ato_advisor.railway.line import Line
from protocols import Advice
from protocols.messages import PlainReport

FORECAST_LEADS_S = (10, 30, 60)
_FORECAST_EVERY_S = 17  # shares no factor with the usual headways


class InProcessLink:
    def __init__(self, line: Line, plan: Plan) -> None:
        self.advisor = AdvisoryCore(line, plan)
        self.troubles: Counter[str] = Counter()
        self.forecasts_w: dict[float, Floats] = {}  # by the time they were made: by lead and substation
        self._stated: dict[str, list[tuple[str | None, float, float]]] = defaultdict(list)  # each train's legs

    def exchange(self, now_s: float, reports: list[PlainReport]) -> list[Advice]:
        outputs = self.advisor.on_reports(reports, now_s)
        outputs += self.advisor.on_tick(now_s)
        if now_s % _FORECAST_EVERY_S == 0:
            self.forecasts_w[now_s] = self.advisor.flow(now_s, FORECAST_LEADS_S[-1] + 1).substation_w[
                list(FORECAST_LEADS_S)
            ]
        self.troubles.update(output.kind for output in outputs if isinstance(output, Event) and output.trouble)
        advice = [output for output in outputs if isinstance(output, Advice)]
        for each in advice:
            legs, middle_s = self._stated[each.train_id], each.arrive_s - (each.run_s or 0.0) / 2
            if legs and legs[-1][0] == each.next_station:
                legs.pop()
            legs.append((each.next_station, middle_s, each.expected_saving_kwh))
        return advice

    def stated_kwh(self, from_s: float = -math.inf, to_s: float = math.inf) -> float:
        """Sums the saving that each leg's last advice stated, over the legs whose middle is between two Unix times."""
        return sum(kwh for legs in self._stated.values() for _, middle_s, kwh in legs if from_s <= middle_s < to_s)
