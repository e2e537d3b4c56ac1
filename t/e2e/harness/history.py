"""Reads a conversation's log, from a file or from PostgreSQL."""

import contextlib
import copy
import fcntl
import hashlib
import itertools
import json
import re
from pathlib import Path
from typing import Any, Optional

from .postgres import Database

FIRST_PREV = "0" * 64


def line_hash(line: bytes) -> str:
    return hashlib.sha256(line).hexdigest()


class History:
    def __init__(self, directory: Path, conversation: str = "default") -> None:
        name = "conversation" if conversation == "default" else f"conversations/{conversation}"
        self.path = directory / f"{name}.ndjson"

    def exists(self) -> bool:
        return self.path.exists()

    def read(self) -> bytes:
        """All of its bytes. Empty if there is no log."""
        return self.path.read_bytes() if self.exists() else b""

    def lines(self) -> list[bytes]:
        """The whole lines, without their newlines."""
        return self.read().split(b"\n")[:-1]

    def records(self) -> list[dict[str, Any]]:
        return [json.loads(line) for line in self.lines()]

    def outline(self) -> list[str]:
        """The role or the event of each line."""
        return [record.get("role") or record["event"] for record in self.records()]

    def texts(self) -> list[str]:
        """The text of each message."""
        return [
            "".join(block.get("text", "") for block in record.get("content", []))
            for record in self.records() if "role" in record
        ]

    def events(self, name: str) -> list[dict[str, Any]]:
        return [record for record in self.records() if record.get("event") == name]

    def chain_breaks(self) -> list[int]:
        """The numbers of the lines whose `prev` is not the hash of the line before."""
        lines = self.lines()
        hashes = [FIRST_PREV] + [line_hash(line) for line in lines]
        return [i + 1 for i, line in enumerate(lines) if json.loads(line).get("prev") != hashes[i]]

    def forget_checkpoints(self) -> None:
        """Makes a stopped history one from before there were checkpoints."""
        for top in list(self.path.parents)[:4]:
            if (top / ".lock").exists():
                with (top / ".lock").open() as lock, contextlib.suppress(BlockingIOError):
                    fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
                    for name in ("checkpoints.ndjson", "checkpoints.lookup"):
                        (top / name).unlink(missing_ok=True)
                return

    def write(self, data: bytes) -> None:
        """While no instance runs, this stands for what a crash or an older version has left, and
        no checkpoint contradicts it. See also `tamper`."""
        self.forget_checkpoints()
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self.path.write_bytes(data)

    def tamper(self, data: bytes) -> None:
        """Changes the log in its place, as another program would. The checkpoints stay."""
        self.path.write_bytes(data)

    def beside(self, suffix: str) -> bytes:
        """What is kept beside the log, as under ".torn" or ".point". Empty if there is none."""
        path = self.path.with_name(self.path.name + suffix)
        return path.read_bytes() if path.exists() else b""

    def set_point(self, point: Optional[bytes]) -> None:
        """Replaces the saved point, or with None removes it."""
        path = self.path.with_name(self.path.name + ".point")
        path.unlink() if point is None else path.write_bytes(point)

    def router(self) -> "History":
        """The log of the router's answers."""
        router = copy.copy(self)
        is_default = self.path.parent.name != "conversations"
        name = "router" if is_default else f"{self.path.stem}.router"
        router.path = self.path.with_name(f"{name}.ndjson")
        return router


class DatabaseHistory(History):
    """It has no `path`. A test that needs one is marked files_only."""

    def __init__(self, database: Database, conversation_id: str) -> None:
        self.database, self.id = database, conversation_id

    def exists(self) -> bool:
        return self.database.has_tables() and self.database.value(
            "SELECT EXISTS (SELECT FROM logs WHERE name = %s AND lines > 0)", self.id)

    def read(self) -> bytes:
        rows = self.database.has_tables() and self.database.query(
            "SELECT lines.bytes FROM lines JOIN logs ON log = id WHERE name = %s ORDER BY number",
            self.id)
        return b"".join(line for line, in rows or [])

    def forget_checkpoints(self) -> None:
        if not self.database.live_replicas():
            # Session 0 is dead, so the next replica adopts the logs, as after a crash.
            self.database.query(
                "DELETE FROM checkpoints; DELETE FROM log_checkpoints; "
                "DELETE FROM checkpoint_head; INSERT INTO checkpoint_head DEFAULT VALUES; "
                "DELETE FROM pending_logs; INSERT INTO pending_logs SELECT name, 0, id FROM logs")

    def write(self, data: bytes) -> None:
        self.database.create_tables()
        lines = re.findall(b"[^\n]*\n|[^\n]+", data)
        records = [line.rstrip(b"\n") for line in lines if line.strip()]
        starts = list(itertools.accumulate(map(len, lines), initial=0))
        self.database.query(
            "DELETE FROM logs WHERE name = %s; "
            "WITH new AS (INSERT INTO logs (name, lines, bytes, seq, hash) "
            "VALUES (%s, %s, %s, %s, %s) RETURNING id) "
            "INSERT INTO lines (log, number, start, bytes) SELECT id, number, start, bytes "
            "FROM new, unnest(%s::bigint[], %s::bytea[]) "
            "WITH ORDINALITY AS l(start, bytes, number)",
            self.id, self.id, len(lines), starts.pop(), len(records),
            line_hash(records[-1]) if records else "", starts, lines)
        self.forget_checkpoints()

    def tamper(self, data: bytes) -> None:
        lines = re.findall(b"[^\n]*\n|[^\n]+", data)
        starts = list(itertools.accumulate(map(len, lines), initial=0))[:-1]
        self.database.query(
            "DELETE FROM lines USING logs WHERE log = id AND name = %s; "
            "INSERT INTO lines SELECT id, number, start, l.bytes FROM logs, "
            "unnest(%s::bigint[], %s::bytea[]) WITH ORDINALITY AS l(start, bytes, number) "
            "WHERE name = %s", self.id, starts, lines, self.id)

    def beside(self, suffix: str) -> bytes:
        if suffix == ".point":
            rows = self.database.query("SELECT bytes FROM points WHERE name = %s", self.id)
        else:
            client, _, name = self.id.rpartition("/")
            path = History(Path("clients", client) if client else Path(), name).path
            rows = self.database.query(
                "SELECT bytes FROM files WHERE name = %s ORDER BY position", f"{path}{suffix}")
        return b"".join(piece for piece, in rows)

    def set_point(self, point: Optional[bytes]) -> None:
        if point is None:
            self.database.query("DELETE FROM points WHERE name = %s", self.id)
        else:
            self.database.query("UPDATE points SET bytes = %s WHERE name = %s", point, self.id)

    def router(self) -> History:
        return DatabaseHistory(self.database, f"{self.id}.router")
