"""Tightbeam's controller at a usual size and at ten times that. goals.py names the figures."""

import signal
import time
from contextlib import ExitStack
from dataclasses import replace
from typing import Callable, Iterator

from . import provider
from .load import SECOND, Work, new_name
from .peer import Peer
from .rows import PACE
from .usage import CpuMeter, descriptors, pss_mib

# A figure's name, whether it is of the tenfold size, and its value.
Samples = Iterator[tuple[str, bool, float]]

_SIZES = {False: 1, True: 10}


def _delta_cpu(peer: Peer, work: Work) -> float:
    """Leaves out the turn's beginning, which does depend on the history."""
    with peer.load(replace(work, hold=True)) as load:
        load.begin()
        load.wait_open()
        meter = CpuMeter(peer.pids)
        provider.release()
        load.outcome()
        return meter.microseconds() / work.streams / (work.deltas - 1)


class Growth:
    """`new_controller` gives one with an empty log."""

    def __init__(self, new_controller: Callable[[], Peer], runs: int, shrink: int) -> None:
        self._new_controller = new_controller
        self._runs = runs
        self._shrink = shrink

    def measure(self) -> Samples:
        for line in self._history, self._images, self._stored, self._stalled:
            for is_tenfold, size in _SIZES.items():
                with self._new_controller() as peer:
                    peer.start()
                    yield from ((name, is_tenfold, value) for name, value in line(peer, size))
        with self._new_controller() as peer:
            peer.start()
            yield from self._endurance(peer)

    def _history(self, peer: Peer, size: int) -> Iterator[tuple[str, float]]:
        for _ in range(self._runs):
            each = Work(streams=5, message_size=500, per_conversation=0)
            peer.run(replace(each, deltas=0, turns=100 * size // self._shrink))

            peer.stop()
            peer.start()
            # Turns that call no model, on each conversation in turn; the first round loads them.
            visits = replace(each, deltas=0, streams=1, turns=each.streams, per_conversation=1)
            cold, warm = (peer.run(visits)[0]["turn_p50"] for _ in range(2))
            yield "load", (cold - warm) / 1000

            peer.run(each)
            yield "history_turn_cpu", peer.run(replace(each, turns=5))[1]

            paced = replace(each, deltas=500 // self._shrink, interval=SECOND // 1000)
            yield "history_delta_cpu", _delta_cpu(peer, paced)

    def _images(self, peer: Peer, size: int) -> Iterator[tuple[str, float]]:
        conversation = Work(per_conversation=0)
        # As base64, each image is 1 MB of the log.
        peer.run(replace(conversation, turns=5 * size, image_size=750_000 // self._shrink))
        yield "images_log", sum(log.stat().st_size for log in peer.home.rglob("*.ndjson")) / 1e6
        for _ in range(self._runs):
            peer.stop()
            peer.start()
            yield "images_cold", peer.run(conversation)[0]["turn_p50"] / 1000
            yield "images_warm", peer.run(conversation)[0]["turn_p50"] / 1000
            yield "images_pss", pss_mib(peer.pids)

    def _stored(self, peer: Peer, size: int) -> Iterator[tuple[str, float]]:
        peer.run(Work(deltas=0, streams=50, turns=20 * size // self._shrink))
        for _ in range(3 * self._runs):
            peer.stop()
            yield "stored_start", peer.start()
            yield "stored_pss", pss_mib(peer.pids)

    def _stalled(self, peer: Peer, size: int) -> Iterator[tuple[str, float]]:
        others = Work(deltas=60 // self._shrink, interval=PACE, streams=20)
        # 9 MB, which is more than the buffers on the way hold.
        long_answer = Work(deltas=75 // self._shrink, tokens=6000, interval=PACE)
        peer.warm(others.streams + size)
        # One pause of the machine's decides a round's p99, so a run has five.
        for name in ("beside_reading", "beside_stalled") * 5 * self._runs:
            with ExitStack() as stack:
                work = [replace(long_answer, name=new_name()) for _ in range(size)]
                agents = [stack.enter_context(peer.load(each)) for each in work]
                load = stack.enter_context(peer.load(replace(others, name=new_name())))
                for agent in agents:
                    agent.begin()
                    agent.wait_open()
                    if name == "beside_stalled":
                        agent.signal(signal.SIGSTOP)
                load.begin()
                yield name, load.outcome()["later_p99"] / 1000
                for agent in agents:
                    agent.signal(signal.SIGCONT)
                    agent.outcome()

    def _endurance(self, peer: Peer) -> Samples:
        done, streams = 0, 50
        # The Job keeps as many connections as it has had turns at once.
        with peer.load(Work(deltas=2, streams=streams, hold=True)) as load:
            load.begin()
            load.wait_open()
            provider.release()
            load.outcome()
        for is_tenfold, size in _SIZES.items():
            turns = 10_000 * size // self._shrink
            # Already at the usual size, more conversations than stay in memory.
            small = Work(deltas=2, streams=streams, system_size=100, per_conversation=8)
            peer.run(replace(small, turns=(turns - done) // small.streams))
            done = turns
            time.sleep(1 / self._shrink)
            yield "endurance_pss", is_tenfold, pss_mib(peer.pids)
            yield "endurance_descriptors", is_tenfold, descriptors(peer.pids)
