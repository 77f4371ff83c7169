"""Reads GTFS-Realtime messages of vehicle positions, as protocol buffers or as JSON."""

import json
import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

from sim_harness.replay.intake import Intake, Sample

_STOPPED_AT = 1


def messages_in(data: bytes) -> list[Any]:
    """JSON may hold several: in an array, or one to a line. None stands for one that cannot be read."""
    if not is_json(data):
        return [_message(data)]
    if (document := _json(data)) is None:
        return [_message(_json(row)) for row in data.splitlines() if row.strip()]
    return [_message(each) for each in (document if isinstance(document, list) else [document])]


def _json(data: bytes) -> Any:
    try:
        return json.loads(data)
    except (ValueError, RecursionError):
        return None


def _message(source: Any) -> Any:
    from google.protobuf.json_format import ParseDict, ParseError
    from google.protobuf.message import DecodeError
    from google.transit.gtfs_realtime_pb2 import FeedMessage

    try:
        if isinstance(source, bytes):
            return FeedMessage.FromString(source)
        if not isinstance(source, dict):
            return None
        feed = ParseDict(_camel_cased(source), FeedMessage(), ignore_unknown_fields=True)
    except (DecodeError, ParseError, ValueError, RecursionError, TypeError, OverflowError):
        return None
    return feed if feed.HasField("header") or feed.entity else None


def _camel_cased(value: Any) -> Any:
    """Some writers capitalise the fields."""
    if isinstance(value, dict):
        return {key[:1].lower() + key[1:]: _camel_cased(inner) for key, inner in value.items()}
    return [_camel_cased(inner) for inner in value] if isinstance(value, list) else value


def is_json(head: bytes) -> bool:
    return not is_binary(head) and head.lstrip(b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n[")[:1] == b"{"


def is_binary(head: bytes) -> bool:
    """Every message starts with its header, and that with the version."""
    return head[:1] == head[2:3] == b"\n" and b"\x01" <= head[3:4] <= b"\x08" and head[4:5].isdigit()


def _names(entities: list[Any]) -> list[str]:
    """A vehicle's id; or else its trip, or whatever else it does not share with another."""
    known = [
        (e.vehicle.vehicle.id, e.vehicle.trip.trip_id, e.vehicle.vehicle.license_plate, e.vehicle.vehicle.label, e.id)
        for e in entities
    ]
    counts = Counter(pair for own in known for pair in enumerate(own))
    return [
        str(own[0] or next((name for i, name in enumerate(own) if name and counts[i, name] == 1), own[1] or own[-1]))
        for own in known
    ]


def samples_of(feed: Any, intake: Intake) -> Iterator[Sample]:
    entities = [entity for entity in feed.entity if entity.HasField("vehicle")]
    intake.dropped["a trip update or an alert, and no vehicle position"] += len(feed.entity) - len(entities)
    for entity, name in zip(entities, _names(entities), strict=True):
        vehicle, position = entity.vehicle, entity.vehicle.position
        time_s = vehicle.timestamp or feed.header.timestamp
        time_s = time_s / 1000 if time_s > 1e11 else time_s
        located = bool(position.latitude or position.longitude)
        if not 1e8 < time_s < 1e10:
            intake.lose("a vehicle has no time in Unix seconds or milliseconds")
        elif not (located or vehicle.stop_id):
            intake.lose("a vehicle has neither coordinates nor a stop")
        else:
            yield Sample(
                name,
                time_s,
                lat=position.latitude if located else math.nan,
                lon=position.longitude if located else math.nan,
                speed_mps=position.speed if position.HasField("speed") else math.nan,
                route=str(vehicle.trip.route_id),
                trip_id=str(vehicle.trip.trip_id),
                stop=str(vehicle.stop_id),
                stopped=vehicle.current_status == _STOPPED_AT,
            )
