"""Finds descriptors that the master and its workers hold for no reason."""

import contextlib

from . import procfs
from .process import Process

_JOB = "tightbeam: llm job"


def _counted(pid: int) -> list[str]:
    # The log worker may keep each conversation's file open, but only once.
    targets = procfs.descriptors(pid)
    return [t for t in targets if not t.endswith(".ndjson") or targets.count(t) > 1]


def census(master: Process) -> dict[str, list[str]]:
    """The descriptors of the master and of each worker, by title."""
    found = {}
    for pid, title in master.family().items():
        # Only root may look into a process that has made itself undumpable.
        with contextlib.suppress(PermissionError):
            if not title.startswith(_JOB):
                found[title] = _counted(pid)
    return found


def leaked(master: Process, at_start: dict[str, list[str]]) -> list[str]:
    """To be asked once all clients have gone. Each running Job accounts for one descriptor."""
    jobs = sum(title.startswith(_JOB) for title in master.family().values())
    return [
        f"{title!r} started with {len(at_start[title])} descriptors and has {sorted(now)}"
        for title, now in census(master).items()
        if title in at_start and len(now) > len(at_start[title]) + jobs
    ]
