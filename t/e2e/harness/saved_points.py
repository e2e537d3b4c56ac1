"""Long logs, and their saved points."""

import json
import re
import subprocess
from pathlib import Path
from typing import Any, Callable

from . import procfs
from .history import FIRST_PREV, History, line_hash
from .instance import Instance
from .waiting import becomes_true

MIB = 1 << 20


def point_of(log: Path) -> Path:
    return log.with_name(log.name + ".point")


def wait_for_point(log: Path) -> bytes:
    assert becomes_true(point_of(log).exists)
    return point_of(log).read_bytes()


def saved_point(history: History) -> bytes:
    """Waits until there is one."""
    assert becomes_true(lambda: history.beside(".point") != b"")
    return history.beside(".point")


def write_long_log(history: History, turns: int, size: int = 4000, keeps: int = 5) -> None:
    """Turn N has the id rN if it is among the last 50, and says "Question N." and "Answer N."."""
    lines, prev = [], FIRST_PREV
    for turn in range(1, turns + 1):
        named = {"request_id": f"r{turn}"} if turn > turns - 50 else {}
        question = [{"type": "text", "text": f"Question {turn}.".ljust(size)}]
        answer = [{"type": "text", "text": f"Answer {turn}."}]
        records: list[dict[str, Any]] = [
            {"event": "turn", "model": "main", "messages": 1} | named,
            {"role": "user", "content": question},
            {"event": "window", "keeps": keeps},
            {"role": "assistant", "content": answer, "stop_reason": "end_turn"},
        ]
        for record in records:
            link = {"v": 1, "turn": turn, "seq": len(lines) + 1, "prev": prev}
            lines.append(json.dumps(record | link, separators=(",", ":")).encode())
            prev = line_hash(lines[-1])
    history.write(b"\n".join(lines) + b"\n")


def _received_from_database(instance: Instance, pid: int) -> int:
    """libpq calls recv, which /proc does not count as reading."""
    if not instance.database:
        return 0
    command = ["ss", "-tinpHO", "dst", f"127.0.0.1:{instance.database.server.port}"]
    sockets = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    [received] = re.findall(f"pid={pid},.* bytes_received:([0-9]+)", sockets)
    return int(received)


def bytes_loaded(instance: Instance, action: Callable[[], object]) -> int:
    """How much the log worker reads, from files and sockets, while `action` runs."""
    pid = instance.worker_pid("log")
    procfs.require_access(pid)

    def read_so_far() -> int:
        return int(procfs.read(pid, "io").split()[1]) + _received_from_database(instance, pid)

    before = read_so_far()
    action()
    return read_so_far() - before
