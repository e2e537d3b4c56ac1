"""Helpers for tests of a controller with a channel, which Sandbox.chat_controller makes."""

import json
from typing import Any, Protocol

from . import config
from .instance import Instance

SUBSCRIBED = "info server: an agent has subscribed"


class Platform(Protocol):
    """What the harness needs of a fake chat platform."""

    name: str
    keys: dict[str, str]
    tokens: list[str]
    refusals: list[Any]

    def close(self) -> None: ...


def channel(platform: Platform, name: str = "chat", **fields: Any) -> config.Settings:
    """An entry of `channels`, with the directory that Controller.credentials(name) fills."""
    entry = {"name": name, "type": platform.name, "secret_dir": f"secrets/{name}"}
    return config.changed(entry | {"target_model": "main"}, fields)


def inbox_entries(instance: Instance) -> list[dict[str, Any]]:
    """The whole lines of the inbox's journal."""
    path = instance.dir / instance.settings["history"]["dir"] / "inbox.jsonl"
    lines = path.read_bytes().split(b"\n")[:-1] if path.exists() else []
    return [json.loads(line) for line in lines]
