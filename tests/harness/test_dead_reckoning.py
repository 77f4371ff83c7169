"""A log of speeds alone, from a wheel that is 2 % off, of trains that turn back in platforms and in sidings."""

import numpy as np

from ato_advisor.formats.tables import TableOptions
from sim_harness.plant.disturbances import FIELD
from sim_harness.replay.intake import TIME
from sim_harness.replay.operations import read_operations
from sim_harness.runs.runner import Scenario, run_in_process
from tests.support.lines import FORK, changed_line
from tests.support.pantograph import write_columns


def test_each_train_is_placed_on_its_own_branch(tmp_path):
    line = changed_line(tmp_path, **FORK)
    outcome = run_in_process(Scenario(line, to_s=7.4 * 3600, disturbance=FIELD), None)
    trace, names = outcome.trace, np.array(outcome.trace.train_ids)[outcome.trace.train]
    log = {"time": trace.time_s, "train_id": names, "speed_kmh": (trace.speed_mps * 7.2 * 1.02).round() / 2}
    operations = read_operations(write_columns(tmp_path / "log.csv", log), line, TableOptions(), ())
    true_m = dict(zip(zip(names.tolist(), trace.time_s.tolist(), strict=True), trace.place_m, strict=True))
    errors_m = [
        abs(place_m - true_m[journey.train_id, round(time_s - operations.midnight_s)])
        for journey in operations.journeys
        for time_s, place_m in zip(journey.track[:, TIME], journey.places_m, strict=True)
    ]
    assert len(operations.runs) == outcome.summary()["trips"] and np.percentile(errors_m, 80) < 15
