"""The advisory core, driven directly."""

from collections import Counter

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
        self.stated_kwh = 0.0  # the saving, by the last advice of each leg
        self._last: dict[str, Advice] = {}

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
            last, self._last[each.train_id] = self._last.get(each.train_id), each
            replaced_kwh = last.expected_saving_kwh if last and last.next_station == each.next_station else 0.0
            self.stated_kwh += each.expected_saving_kwh - replaced_kwh
        return advice
