"""The work that every peer is given. Each row returns figures that goals.py names."""

import time
from dataclasses import replace
from typing import Callable

from . import provider
from .load import SECOND, UNLIMITED, Work, new_name
from .peer import Peer
from .usage import pss_mib

Figures = dict[str, float]

PACE = SECOND // 50


def _memory(peer: Peer, shrink: int) -> Figures:
    time.sleep(1 / shrink)
    idle = pss_mib(peer.pids)
    streams = peer.open_streams // shrink
    peer.make_room(streams)
    with peer.load(Work(deltas=2, hold=True, streams=streams)) as load:
        load.begin()
        load.wait_open()
        busy = pss_mib(peer.pids)
        provider.release()
        load.outcome()
    return {"idle_pss": idle, "open_pss": busy, "open_streams": streams}


def _first(peer: Peer, shrink: int) -> Figures:
    work = peer.short_turns(Work(turns=1000 // shrink, duration=4 * SECOND // shrink))
    outcome = peer.run(work)[0]
    return {"first_p50": outcome["first_p50"] / 1000, "first_p99": outcome["first_p99"] / 1000}


def _turns(peer: Peer, shrink: int) -> Figures:
    streams = 64 // shrink
    peer.warm(streams)
    requests = provider.RequestMeter()
    work = Work(streams=streams, turns=UNLIMITED, duration=2 * SECOND // shrink)
    cpu = peer.run(peer.short_turns(work))[1]
    return {"turn_cpu": cpu / 1000, "turn_bytes": requests.mean_bytes()}


def _paced(peer: Peer, shrink: int) -> Figures:
    streams = max(peer.paced_streams // shrink, 2)
    work = Work(deltas=200 // shrink, interval=PACE, streams=streams, spread=SECOND // 2 // shrink)
    peer.warm(streams)
    outcome, cpu = peer.run(work)
    return {
        "paced_cpu": cpu / work.deltas,
        "later_p99": outcome["later_p99"] / 1000,
        "paced_streams": streams,
    }


def _sessions(peer: Peer, shrink: int, name: str, speaks_messages: bool) -> Figures:
    """Requests grow from 50 KB to 1 MB."""
    streams = max(peer.sessions // shrink, 1)
    work = Work(streams=streams, turns=100 // shrink, per_conversation=0, client=1,
                system_size=19_500, result_size=8_700, speaks_messages=speaks_messages)
    peer.run(replace(work, turns=3, name=new_name()))
    requests = provider.RequestMeter()
    outcome, cpu = peer.run(work)
    return {
        f"{name}_cpu": cpu / 1000,
        f"{name}_first_p50": outcome["first_p50"] / 1000,
        f"{name}_first_p99": outcome["first_p99"] / 1000,
        f"{name}_bytes": requests.mean_bytes(),
        "sessions": streams,
    }


_TIMED: dict[str, Callable[[Peer, int], Figures]] = {
    "first": _first,
    "turns": _turns,
    "paced": _paced,
}
ROWS = ["start", "memory", *_TIMED, "session", "translated"]


def measure(peer: Peer, rows: list[str], shrink: int) -> Figures:
    """Starts `peer` and gives it those rows, with sizes and times divided by `shrink`."""
    start = peer.start()
    figures = {"start": start} if "start" in rows and peer.servers else {}
    # Before any other work has grown its heap.
    if "memory" in rows and peer.servers:
        figures |= _memory(peer, shrink)
    timed = [row for name, row in _TIMED.items() if name in rows]
    if timed:
        peer.warm(4, SECOND // shrink)
    for row in timed:
        figures |= row(peer, shrink)
    relays = "session" in rows and peer.relays_sessions
    translates = "translated" in rows and peer.translates_sessions
    if relays or translates:
        peer.prepare_sessions()
    if relays:
        figures |= _sessions(peer, shrink, "session", speaks_messages=False)
    if translates:
        figures |= _sessions(peer, shrink, "translated", speaks_messages=True)
    if not peer.servers:
        return {name: value for name, value in figures.items() if not name.endswith("_cpu")}
    return figures
