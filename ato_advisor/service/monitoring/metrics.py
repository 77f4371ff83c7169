"""What the daemon counts, for Prometheus. No label holds a train's id, so the series stay few."""

from collections.abc import Sequence
from functools import partial
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from ato_advisor.advisory.core import AdvisoryCore
from ato_advisor.advisory.estimate.states import STATE_CODES
from ato_advisor.advisory.faults import LASTING, Effect, Event, Trouble
from ato_advisor.kernels.numeric import J_PER_KWH
from ato_advisor.service.broker.presence import Presence
from protocols import messages


class Metrics:
    def __init__(self) -> None:
        registry = self.registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.reports = Counter("ato_reports", "Position reports handled", registry=registry)
        self.advice = Counter("ato_advice", "Advice messages made", registry=registry)
        self.troubles = Counter("ato_troubles", "Faults, by the codes of the runbook", ["code"], registry=registry)
        buckets = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.5)
        self.deciding = Histogram("ato_decision_seconds", "Time to make an advice", buckets=buckets, registry=registry)
        self._trains = Gauge("ato_trains", "Trains that are reporting", registry=registry)
        self.plan_version = Gauge("ato_plan_version", "The plan in force", registry=registry)
        self._connected = Gauge("ato_connected", "1 while connected to the broker", registry=registry)
        self._active = Gauge("ato_active", "1 while this daemon is the one that advises", registry=registry)
        self._states = Gauge("ato_trains_by_state", "Trains in each state", ["state"], registry=registry)
        self._present = Gauge("ato_faults_present", "Lasting faults that hold now", ["code"], registry=registry)
        self._prices = Gauge(
            "ato_time_price_ratio", "A price of time over its planned value", ["of"], registry=registry
        )
        self._start_lag = Gauge("ato_start_lag_seconds", "How long trains take to move off", registry=registry)
        self._status = Gauge("ato_state", "1 for this daemon's present state", ["state"], registry=registry)
        self._certificates = Gauge(
            "ato_certificate_seconds_left", "Until a certificate in use expires", ["of"], registry=registry
        )
        estimate = "An estimate, not a meter's: saved against eco driving since the start, "
        self._saved = Gauge("ato_estimated_saving_kwh", estimate + "at the substations", registry=registry)
        self._saved_share = Gauge("ato_estimated_saving_ratio", estimate + "as a share", registry=registry)
        self._auxiliary = Gauge("ato_auxiliary_kw", "What a train's auxiliaries are taken to draw", registry=registry)
        self.advising = Gauge("ato_advising", "0 on the off days of a trial", registry=registry)
        for trouble in Trouble:
            self.troubles.labels(trouble.code)

    def count(self, trouble: Trouble) -> None:
        self.troubles.labels(trouble.code).inc()

    def watch(self, presence: Presence) -> None:
        certificates = presence.connection.certificates

        def is_in(state: str) -> bool:
            return presence.status().state == state

        def holds(trouble: Trouble) -> bool:
            return trouble in presence.troubles

        self._connected.set_function(lambda: presence.connection.connected)
        self._active.set_function(lambda: presence.election.active)
        for state in get_args(messages.State):
            self._status.labels(state).set_function(partial(is_in, state))
        for trouble in Trouble:
            if trouble.effect in (Effect.DEGRADED, Effect.OFFLINE):
                self._present.labels(trouble.code).set_function(partial(holds, trouble))
        for kind in certificates.kinds:
            self._certificates.labels(kind).set_function(partial(certificates.seconds_left, kind))

    def measure(self, advisor: AdvisoryCore, lasting: Sequence[Event]) -> None:
        seen = advisor.snapshot()
        self._trains.set(len(seen.trains))
        for state, code in enumerate(STATE_CODES):
            self._states.labels(code).set(sum(train.state == state for train in seen.trains.values()))
        for trouble in LASTING:
            self._present.labels(trouble.code).set(sum(event.trouble is trouble for event in lasting))
        for name, price_w, planned_w in zip(("lateness", "run_time"), seen.prices, seen.planned_prices, strict=True):
            self._prices.labels(name).set(price_w / planned_w)
        self._start_lag.set(seen.start_lag_s)
        self._saved.set(seen.saved_j / J_PER_KWH)
        self._saved_share.set(seen.saved_share)
        self._auxiliary.set(seen.auxiliary_w / 1e3)
