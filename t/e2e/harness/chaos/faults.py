"""Breaks each replica and the database side by side, so that their faults overlap."""

import contextlib
import os
import random
import signal
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from typing import Callable, Iterator

from ..controller import Controller
from .load import Load
from .rig import TIMEOUT, Rig

WORKERS = "server worker", "log worker", "launcher worker", "llm job", "channel job"
# Parts of the statements that store any line, an answer, or an answer in any table.
_WRITES = b'"prev":', b'"role":"assistant"', b"answer "
_Fault = Callable[[Controller, random.Random], object]
_starter = ThreadPoolExecutor(1)  # A replica ends with the thread that started it.


class Faults:
    def __init__(self, rig: Rig, load: Load, seed: int) -> None:
        self.counts: Counter[str] = Counter()
        self.killed: set[int] = set()  # Children of a master that lived on.
        self._rig, self._load, self._seed = rig, load, seed
        self._lock = threading.Lock()
        self._ending = threading.Event()
        # A fault that returns False found nothing to break, and does not count.
        self.of_replicas: dict[str, _Fault] = {
            "replica killed": self._kill,
            "worker or Job killed": self._kill_child,
            "replica stopped briefly": lambda r, dice: self._stop(r, _briefly(dice)),
            "replica stopped past the timeout": lambda r, dice: self._stop(r, _too_long(dice)),
            "replica drained": self._drain,
            "connection reset": self._reset,
            "black hole": self._black_hole,
            "cut just after a commit": lambda r, dice: self._after_commit(r, dice, self._reset),
            "replica killed just after a commit":
                lambda r, dice: self._after_commit(r, dice, self._kill),
            "log worker killed just after a commit":
                lambda r, dice: self._after_commit(r, dice, self._kill_log_worker),
        }
        self.of_database = {"database restarted": False, "database crashed": True}

    def run(self, count: int) -> None:
        """Returns after at least `count` faults, and one of each kind. None of them lasts."""
        kinds = [*self.of_replicas, "worker or Job killed", "replica stopped briefly"]
        self._deck = _shuffled_forever(kinds, random.Random(self._seed))
        self._goal = count
        with ThreadPoolExecutor(4) as pool:
            runs = [pool.submit(self._break_replica, each) for each in range(3)]
            runs.append(pool.submit(self._break_database))
            for each in runs:
                each.add_done_callback(lambda _: self._ending.set())
        for each in runs:
            each.result()

    def _count(self, kind: str) -> None:
        with self._lock:
            self.counts[kind] += 1
            has_each_kind = len(self.counts) == len(self.of_replicas) + len(self.of_database)
            if has_each_kind and self.counts.total() >= self._goal:
                self._ending.set()

    def _break_replica(self, number: int) -> None:
        """Some faults follow the last at once, and so fall in the recovery from it."""
        replica, dice = self._rig.replicas[number], random.Random(f"{self._seed} {number}")
        while not self._ending.is_set():
            self._load.wait_answers(replica, dice.randrange(10), 0.6 * TIMEOUT)
            with self._lock:
                kind = next(self._deck)
            if self.of_replicas[kind](replica, dice) is not False:
                self._count(kind)

    def _break_database(self) -> None:
        dice, server = random.Random(self._seed), self._rig.database.server
        for kind in _shuffled_forever(list(self.of_database), dice):
            if self._ending.wait(dice.uniform(0.5, 12 if kind in self.counts else 2) * TIMEOUT):
                return
            server.stop(crash=self.of_database[kind])
            time.sleep(dice.choice([0, 0, _briefly(dice), _too_long(dice)]))
            server.start()
            self._count(kind)

    def _kill(self, replica: Controller, _: random.Random) -> None:
        replica.crash()
        self._rig.cables[replica].mend()
        _start(replica)

    def _drain(self, replica: Controller, _: random.Random) -> None:
        replica.quit()
        _start(replica)

    def _kill_child(self, replica: Controller, dice: random.Random, *roles: str) -> bool:
        titles = tuple(f"tightbeam: {role}" for role in roles or WORKERS)
        pids = [pid for pid, title in replica.master.family().items() if title.startswith(titles)]
        with contextlib.suppress(ProcessLookupError, IndexError):
            self.killed.add(pid := dice.choice(pids))
            os.kill(pid, signal.SIGKILL)
            return True
        return False

    def _kill_log_worker(self, replica: Controller, dice: random.Random) -> bool:
        return self._kill_child(replica, dice, "log worker")

    def _stop(self, replica: Controller, seconds: float) -> None:
        """As when its machine is paused."""
        os.killpg(replica.master.pid, signal.SIGSTOP)
        family = replica.master.family()
        _signal_all(family, signal.SIGSTOP)
        time.sleep(seconds)
        _signal_all(family, signal.SIGCONT)

    def _reset(self, replica: Controller, dice: random.Random) -> None:
        self._rig.cables[replica].cut()
        time.sleep(_briefly(dice))
        self._rig.cables[replica].mend()

    def _black_hole(self, replica: Controller, dice: random.Random) -> None:
        """What was held up arrives in the end, even if its sender has given up."""
        self._rig.cables[replica].silence()
        time.sleep(dice.choice([_briefly, _too_long])(dice))
        self._rig.cables[replica].mend()

    def _after_commit(self, replica: Controller, dice: random.Random, fault: _Fault) -> object:
        """The replica never hears that a write was committed."""
        cable = self._rig.cables[replica]
        cable.silence_replies_after(dice.choice(_WRITES))
        outcome = cable.has_held_a_commit.wait(TIMEOUT / 2) and fault(replica, dice)
        cable.mend()
        return outcome


def _start(replica: Controller) -> None:
    _starter.submit(replica.launch).result().log.wait("info master: ready$")


def _briefly(dice: random.Random) -> float:
    return dice.uniform(0.02, 0.3) * TIMEOUT


def _too_long(dice: random.Random) -> float:
    return dice.uniform(1.05, 1.4) * TIMEOUT


def _signal_all(pids: dict[int, str], number: int) -> None:
    for pid in pids:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, number)


def _shuffled_forever(kinds: list[str], dice: random.Random) -> Iterator[str]:
    while True:
        yield from dice.sample(kinds, len(kinds))
