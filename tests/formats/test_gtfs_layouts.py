"""For any network and any lengths, an imported trip keeps every leg."""

from itertools import pairwise

import pytest

from ato_advisor.loading.gtfs_import import Request, import_gtfs
from tests.support.networks import RandomNetwork


def assert_every_leg_is_kept(seed, folder):
    network = RandomNetwork(seed)
    listed = network.write(folder)
    _, line, notes = import_gtfs(Request(folder, ["M"]), folder / "line.yaml")
    station_of = {stop: station.id for station in line.stations for stop in (station.id, *station.aliases)}
    for name, stops in listed.items():
        parts = [trip for trip in line.trips if trip.id.partition("/")[0] == name]
        legs = [(line.stations[a].id, line.stations[b].id) for part in parts for a, b in part.legs]
        assert legs == list(pairwise(station_of[stop] for stop in stops)), (seed, name)
        assert len(parts) == 1 or network.has_through_trips_that_turn, (seed, name)
    assert not [warning for warning in notes.warnings if "cut" in warning or "Left out" in warning], seed


@pytest.mark.parametrize(
    "seeds",
    [range(3), pytest.param(range(3, 60), marks=[pytest.mark.slow, pytest.mark.exhaustive])],
    ids=["few", "many"],
)
def test_every_trip_of_a_random_network_keeps_every_leg(tmp_path, seeds):
    for seed in seeds:
        assert_every_leg_is_kept(seed, tmp_path)
