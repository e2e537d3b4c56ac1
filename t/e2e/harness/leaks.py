"""Finds sockets and files that the master and its workers hold for no reason."""

import contextlib
import os

from . import procfs
from .process import Process

# The event loops of the libraries make these, some only on first use; stderr is a pipe too.
_NOT_OURS = ("anon_inode:", "pipe:", "/dev/null")
_IDENTITY = "/memfd:identity (deleted)"  # The master keeps one, if it has a TLS key.
_SIGNING_KEY = "/memfd:signing key (deleted)"  # Likewise.
_JOBS = ("tightbeam: llm job", "tightbeam: channel job")
_API_CLIENT = 3  # libcurl's own socketpair, and a watch's connection.
_API_REQUESTS = 8  # The launcher's creates and deletes at one time; their connections are kept.
_STATUS_WRITES = 4  # Likewise for the watch worker.


def _needed(titles: list[str], listeners: int) -> dict[str, int]:
    """How many descriptors each process needs while it has no client."""
    workers = sum(title.endswith(" worker") for title in titles)
    jobs = sum(title.startswith(_JOBS) for title in titles)
    api_client = _API_CLIENT if "tightbeam: watch worker" in titles else 0
    return {
        # Links, the control socket, the pid file, the history's two locks, and two shared memories.
        "master": workers + 6,
        # Links to the master, the other workers and the Jobs; the listeners; the history's lock.
        "tightbeam: server worker": workers + jobs + listeners + 1,
        # Links to the master, the server and the query worker; the history's two locks; the room
        # that is kept for an erasure.
        "tightbeam: log worker": 5 + ("tightbeam: query worker" in titles),
        "tightbeam: launcher worker": 3 + api_client + (_API_REQUESTS if api_client else 0),
        # The link to the master; the history's lock; a second watch.
        "tightbeam: watch worker": 3 + api_client,
    }


def leaked(master: Process) -> list[str]:
    """To be asked once all clients have gone."""
    family = master.family() | {master.pid: "master"}
    optional = "server: serving metrics on", "master: the HTTP API is on"
    listeners = 1 + sum(bool(master.log.find(line)) for line in optional)
    needed = _needed(list(family.values()), listeners)
    if master.log.find("master: the cluster has|watch: cannot list tightbeamclients"):
        needed["tightbeam: watch worker"] += 2  # A third watch, and the requests for the keys.
    if master.log.find("watch: keeping each resource's status"):
        needed["tightbeam: watch worker"] += 1 + _STATUS_WRITES  # The link to the server.
    found = []
    for pid, title in family.items():
        # Only root may look into a process that has made itself undumpable.
        with contextlib.suppress(PermissionError):
            held = [name for name in procfs.descriptors(pid) if not name.startswith(_NOT_OURS)]
            for key in _IDENTITY, _SIGNING_KEY:
                if title == "master" and key in held:
                    held.remove(key)
            if title == "tightbeam: log worker" and sum(map(os.path.isdir, held)) > 1:
                held.remove(next(filter(os.path.isdir, held)))  # The one that it is measuring.
            # That file stays open while a large message waits in it.
            for inbox in [name for name in held if name.endswith("/inbox.jsonl")][:1]:
                held.remove(inbox)
            if title in needed and len(held) > needed[title]:
                found.append(f"{title} needs {needed[title]} descriptors, and holds {held}")
    return found
