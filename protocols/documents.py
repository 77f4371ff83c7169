"""The messages as JSON Schema and as an AsyncAPI document, generated from the models."""

from typing import Any

from pydantic import TypeAdapter

from protocols import topics
from protocols.commands import Command, CommandResult
from protocols.messages import Advice, Heartbeat, PositionReport, PowerForecast, Status, Sync, Synced
from protocols.orders import OrdersInForce

_CHANNELS: dict[str, tuple[topics.Channel, Any]] = {
    "position": (topics.POSITION, PositionReport),
    "advice": (topics.ADVICE, Advice),
    "command": (topics.COMMAND, Command),
    "result": (topics.RESULT, CommandResult),
    "orders": (topics.IN_FORCE, OrdersInForce),
    "forecast": (topics.FORECAST, PowerForecast),
    "status": (topics.STATUS, Status),
    "heartbeat": (topics.HEARTBEAT, Heartbeat),
    "sync": (topics.SYNC, Sync),
    "synced": (topics.SYNCED, Synced),
}


def message_schemas() -> dict[str, Any]:
    """Returns a self-contained JSON Schema for each kind of message."""
    return {name: TypeAdapter(kind).json_schema() for name, (_, kind) in _CHANNELS.items()}


def asyncapi() -> dict[str, Any]:
    """Returns an AsyncAPI 3.0 document, in which sending and receiving are seen from the daemon's side."""
    document: dict[str, Any] = {
        "asyncapi": "3.0.0",
        "info": {
            "title": "ato-advisor",
            "version": "1",
            "description": "Times are Unix seconds. Readers ignore unknown fields.",
        },
        "defaultContentType": "application/json",
        "channels": {},
        "operations": {},
        "components": {"schemas": {}},
    }
    for name, (channel, kind) in _CHANNELS.items():
        payload = TypeAdapter(kind).json_schema(ref_template="#/components/schemas/{model}")
        document["components"]["schemas"] |= payload.pop("$defs", {})
        if "discriminator" in payload:  # AsyncAPI takes the property's name, where OpenAPI takes an object
            payload["discriminator"] = payload["discriminator"]["propertyName"]
        parameters = {"line": {"description": "The line's id"}} | (
            {"id": {"description": "The train's id"}} if "{id}" in channel.path else {}
        )
        document["channels"][name] = {
            "address": f"ato/v1/{{line}}/{channel.path}",
            "parameters": parameters,
            "messages": {name: {"payload": payload}},
        }
        document["operations"][name] = {
            "action": "send" if channel.sender == "daemon" else "receive",
            "channel": {"$ref": f"#/channels/{name}"},
            "bindings": {"mqtt": {"qos": channel.qos, "retain": channel.retained}},
        }
    return document
