"""Helpers for tests of a controller with a channel, which Sandbox.chat_controller makes."""

import contextlib
import json
from pathlib import Path
from typing import Any, Iterable, Iterator, Protocol

from . import config
from .instance import Instance
from .waiting import becomes_true

SUBSCRIBED = "info server: an agent has subscribed"
REFUSING = (r"error server: cannot write .*inbox\.jsonl.*; check the volume"
            r"|error log: cannot store the inbox: .*; chat messages wait")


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


def _inbox_path(instance: Instance) -> Path:
    return instance.dir / instance.settings["history"]["dir"] / "inbox.jsonl"


def inbox_entries(instance: Instance) -> list[dict[str, Any]]:
    """The whole lines of the inbox's journal. A database has one for each key."""
    if instance.database:
        rows = instance.database.query("SELECT key, value FROM inbox ORDER BY position")
        return [{"changes": [[key, json.loads(value)]]} for key, value in rows]
    path = _inbox_path(instance)
    lines = path.read_bytes().split(b"\n")[:-1] if path.exists() else []
    return [json.loads(line) for line in lines]


def inbox(instance: Instance, kind: str = "") -> dict[str, Any]:
    """What the store holds now, under the keys that start with `kind`."""
    values = dict(pair for line in inbox_entries(instance) for pair in line["changes"])
    return {key: value for key, value in values.items() if value and key.startswith(kind)}


def inbox_size(instance: Instance) -> int:
    if instance.database:
        return instance.database.value("SELECT coalesce(sum(length(value)), 0) FROM inbox")
    return _inbox_path(instance).stat().st_size if _inbox_path(instance).exists() else 0


def write_inbox(instance: Instance, lines: Iterable[str]) -> None:
    """Stores the lines of a journal, for an instance that has not started."""
    if not instance.database:
        _inbox_path(instance).parent.mkdir(exist_ok=True)
        with _inbox_path(instance).open("w") as file:
            file.writelines(lines)
        return
    instance.database.create_tables()
    for key, value in (pair for line in lines for pair in json.loads(line)["changes"]):
        size = len(json.dumps((value or {}).get("content")))
        summary = {k: v for k, v in (value or {}).items() if k != "content"}
        instance.database.query(
            "SELECT put_in_inbox(%s, %s, %s)", key, value and json.dumps(value).encode(),
            json.dumps(summary | {"content_size": size}).encode() if size > 4096 else None)


def wait_settled(instance: Instance) -> None:
    """Waits until the disk knows that every message is over, and every reply posted."""
    def unsettled() -> dict[str, Any]:
        return {k: v for k, v in inbox(instance).items() if k.startswith(("message", "reply"))}

    assert becomes_true(lambda: not unsettled()), unsettled()


@contextlib.contextmanager
def inbox_refusing(instance: Instance) -> Iterator[None]:
    """The journal can be neither added to nor replaced. Conversations' logs still work."""
    if instance.database:
        instance.log.allow(REFUSING)
        instance.database.query("REVOKE INSERT, DELETE ON inbox FROM CURRENT_USER")
        yield
        instance.database.query("GRANT INSERT, DELETE ON inbox TO CURRENT_USER")
        return
    path = _inbox_path(instance)
    aside, obstacle = path.with_suffix(".aside"), path.with_suffix(".jsonl.new")
    instance.log.allow(REFUSING)
    obstacle.mkdir()
    path.rename(aside)
    yield
    aside.rename(path)
    obstacle.rmdir()
