"""The faults that a train's own reports show."""

from ato_advisor.advisory.estimate import states
from ato_advisor.advisory.estimate.record import DOUBTS, TrainState
from ato_advisor.advisory.faults import Event, Trouble, troubled

NEW_FAULT = states.TRUST_CHANGES | states.GETS_NOISY | states.STAYS_STOPPED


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
