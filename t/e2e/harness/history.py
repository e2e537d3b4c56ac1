"""Reads a conversation's log."""

import contextlib
import fcntl
import hashlib
import json
from pathlib import Path
from typing import Any

FIRST_PREV = "0" * 64


def line_hash(line: bytes) -> str:
    return hashlib.sha256(line).hexdigest()


class History:
    def __init__(self, directory: Path, conversation: str = "default") -> None:
        name = "conversation" if conversation == "default" else f"conversations/{conversation}"
        self.path = directory / f"{name}.ndjson"

    def lines(self) -> list[bytes]:
        """The whole lines, without their newlines."""
        return self.path.read_bytes().split(b"\n")[:-1] if self.path.exists() else []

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
        no checkpoint contradicts it. To tamper with a log, write to its path."""
        self.forget_checkpoints()
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self.path.write_bytes(data)
