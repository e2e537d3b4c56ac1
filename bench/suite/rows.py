"""The work that every peer is given. Each row returns figures that goals.py names."""

import time
from typing import Callable

from . import provider
from .load import SECOND, UNLIMITED, Work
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
    outcome, cpu = peer.run(
        peer.short_turns(Work(turns=1000 // shrink, duration=4 * SECOND // shrink))
    )
    return {
        "first_p50": outcome["first_p50"] / 1000,
        "first_p99": outcome["first_p99"] / 1000,
        "first_samples": outcome["turns"],
        "alone_turn_cpu": cpu / 1000,
    }


def _alone(peer: Peer, shrink: int) -> Figures:
    work = Work(deltas=200 // shrink, interval=PACE)
    return {"alone_paced_cpu": peer.run(work)[1] / work.deltas}


def _turns(peer: Peer, shrink: int) -> Figures:
    streams = 64 // shrink
    peer.warm(streams)
    requests = provider.RequestMeter()
    outcome, cpu = peer.run(
        peer.short_turns(Work(streams=streams, turns=UNLIMITED, duration=2 * SECOND // shrink))
    )
    return {
        "turn_cpu": cpu / 1000,
        "turn_rate": outcome["turns"] * SECOND / (outcome["ended"] - outcome["started"]),
        "turn_bytes": requests.mean_bytes(),
    }


def _unpaced(peer: Peer, shrink: int) -> Figures:
    work = Work(deltas=2000 // shrink, streams=4, turns=50, duration=SECOND // shrink)
    peer.warm(work.streams)
    outcome, cpu = peer.run(work)
    seconds = (outcome["ended"] - outcome["started"]) / SECOND
    return {
        "unpaced_cpu": cpu / work.deltas,
        "unpaced_rate": outcome["turns"] * work.deltas / seconds,
    }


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


_TIMED: dict[str, Callable[[Peer, int], Figures]] = {
    "first": _first,
    "alone": _alone,
    "turns": _turns,
    "unpaced": _unpaced,
    "paced": _paced,
}
ROWS = ["start", "memory", *_TIMED]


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
    if not peer.servers:
        return {name: value for name, value in figures.items() if not name.endswith("_cpu")}
    return figures
