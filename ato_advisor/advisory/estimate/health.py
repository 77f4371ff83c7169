"""The faults that a train's own reports show."""

from ato_advisor.advisory.estimate import states
from ato_advisor.advisory.estimate.record import DOUBTS, TrainState
from ato_advisor.advisory.faults import Event, Trouble, troubled

NEW_FAULT = states.TRUST_CHANGES | states.GETS_NOISY | states.STAYS_STOPPED
_OVERDUE_S, _OVERDUE_REPORTS, _SURELY_OVERDUE_S = 10.0, 2.5, 30.0


def is_overdue(train: TrainState, now_s: float) -> bool:
    """Whether its next report should have come by now, going by how often it reports."""
    return now_s - train.time_s > min(max(_OVERDUE_S, _OVERDUE_REPORTS * train.step_s), _SURELY_OVERDUE_S)


def faults_of(train: TrainState, evidence: int = NEW_FAULT) -> list[Event]:
    """Those that it has now; or only those that `evidence` has begun."""
    faults = []
    if train.doubt and evidence & states.TRUST_CHANGES:
        faults.append(troubled(Trouble.UNTRUSTED, train.id, cause=DOUBTS[train.doubt]))
    if train.noisy and evidence & states.GETS_NOISY:
        faults.append(troubled(Trouble.NOISY, train.id))
    if train.state == states.STALLED and evidence & states.STAYS_STOPPED:
        faults.append(troubled(Trouble.STALLED, train.id))
    return faults
