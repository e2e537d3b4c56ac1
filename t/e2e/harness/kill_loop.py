"""Keeps a controller under load, kills or stops processes at random, and judges what is left."""

import contextlib
import itertools
import os
import random
import signal
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from typing import Iterator, Optional

import grpc

from fakes import DEADLINE
from fakes.provider import FakeProvider
from fakes.reply import Reply
from fakes.script import Usage

from . import procfs
from .agent import Agent
from .contract import text_of
from .controller import Controller
from .process import run
from .waiting import becomes_true

VICTIMS = ("master", "server worker", "log worker", "launcher worker", "llm job main")
AGENTS = 4
TURNS_EACH = 20  # Then an agent starts another conversation, so that prompts stay small.
DEATHS_EACH = 2  # Of one role under one master. More would be spent waiting out its backoff.
HANG_TIMEOUT = 0.15


def number_the_answers(provider: FakeProvider) -> None:
    """So that an answer which was made again cannot pass for one that was replayed."""
    admit, numbers = provider.admit, itertools.count()

    def admit_and_answer(*args):
        request, _ = admit(*args)
        provider.requests.clear()
        reply = Reply(Usage(), None)
        reply.finish("answer ", str(next(numbers)))
        return request, reply

    provider.admit = admit_and_answer


class KillLoop:
    def __init__(self, controller: Controller, seed: int) -> None:
        self.controller = controller
        self.kills: Counter[str] = Counter()
        self.stops: Counter[str] = Counter()
        self.turns = self.retries = 0
        self._random = random.Random(seed)
        self._seen: dict[str, list[str]] = {}  # By conversation: each question, and its answer.
        self._deaths: Counter[str] = Counter()
        self._progress = threading.Condition()
        self._ending = threading.Event()
        self._abandoned = threading.Event()

    @contextlib.contextmanager
    def load(self) -> Iterator[None]:
        """At its end each agent finishes the turn that it is in."""
        self._start()
        with ThreadPoolExecutor(AGENTS) as pool:
            talks = [pool.submit(self._talk, number) for number in range(AGENTS)]
            try:
                yield
                self._ending.set()
                for talk in talks:
                    talk.result(DEADLINE)
            finally:
                self._ending.set()
                self._abandoned.set()

    def kill(self, victims: tuple[str, ...] = VICTIMS) -> None:
        """Some kills follow the last at once, and so fall in the recovery from it."""
        victim, turns = self._random.choice(victims), self._random.randrange(2 * AGENTS)
        self._await_turns(turns)
        if self._deaths[victim] == DEATHS_EACH:
            victim = "master"
        while not self._kill(victim):
            self._await_turns(1)
        self.kills[victim] += 1

    def fault(self) -> None:
        """Needs a controller whose hang_timeout is HANG_TIMEOUT."""
        if self._random.random() < 0.6:
            self.kill()
        else:
            self._stop()

    def differing(self) -> dict[str, list[str]]:
        """The logs whose messages are not those seen. Under load, later ones may follow."""
        with self._progress:
            seen = {name: list(texts) for name, texts in self._seen.items()}
        logs = {name: self.controller.history(name).texts() for name in seen}
        return {
            name: texts for name, texts in logs.items()
            if (texts if self._abandoned.is_set() else texts[:len(seen[name])]) != seen[name]
        }

    def judge(self) -> None:
        """Once the load has ended."""
        assert not self.differing(), f"these logs differ from what was seen: {self.differing()}"
        agent = self.controller.agent()
        for name in self._seen:
            assert agent.ask("Still there?", conversation=name)
        self._verify()

    def _verify(self) -> None:
        verified = run("verify", self.controller.history().path.parent)
        assert verified.returncode == 0, verified.stderr

    def _start(self) -> None:
        self._deaths.clear()
        log = self.controller.start().log
        log.allow(r"warn master: .* was killed by signal 9")
        log.allow(r"error master: .* hangs: it is stopped")

    def _stop(self) -> None:
        """Half of the stops last until the kill. The others end at about the time of it."""
        victim, turns = self._random.choice(VICTIMS), self._random.randrange(2 * AGENTS)
        self._await_turns(turns)
        if self._deaths[victim] == DEATHS_EACH:
            victim = "master"
        while not (pid := self._find(victim)):
            self._await_turns(1)
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGSTOP)
            if victim != "master" and self._random.random() < 0.5:
                assert becomes_true(lambda: not procfs.is_alive(pid)), f"{victim} was not killed"
            else:
                time.sleep(self._random.uniform(0.5, 1.5) * HANG_TIMEOUT)
                os.kill(pid, signal.SIGCONT)
        self._deaths[victim] += victim != "master" and not procfs.is_alive(pid)
        self.stops[victim] += 1
        self._verify()

    def _find(self, victim: str) -> Optional[int]:
        master = self.controller.master
        if victim == "master":
            return master.pid
        titles = master.family().items()
        return next((pid for pid, title in titles if title == f"tightbeam: {victim}"), None)

    def _kill(self, victim: str) -> bool:
        master = self.controller.master
        if victim == "master":
            master.signal(signal.SIGKILL)
            master.exit_status()
            if self._random.random() < 0.5:
                self._verify()
            self._start()  # While the orphans may still be there.
            assert master.wait() == -signal.SIGKILL
            self._verify()
            return True
        if pid := self._find(victim):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
                self._deaths[victim] += 1
                self._verify()
                return True
        return False

    def _await_turns(self, count: int) -> None:
        with self._progress:
            goal = self.turns + count
            assert self._progress.wait_for(lambda: self.turns >= goal, DEADLINE), "turns stopped"

    def _talk(self, number: int) -> None:
        for turn in itertools.count():
            if self._ending.is_set():
                return
            name, question = f"c{number}-{turn // TURNS_EACH}", f"question-{number}-{turn}"
            answer = self._insist(name, question)
            with self._progress:
                self._seen.setdefault(name, []).extend((question, answer))
                self.turns += 1
                self._progress.notify_all()

    def _insist(self, name: str, question: str) -> str:
        while True:
            # A new connection, since grpcio takes up to 5 s to mend one on which no call waits.
            agent = Agent(self.controller.address)
            try:
                ending = agent.start(question, conversation=name, request_id=question).ending()
                if ending.HasField("complete"):
                    return text_of(ending.complete)
                failure = str(ending.error)
            except grpc.RpcError as error:
                failure = str(error)
                assert error.code() == grpc.StatusCode.UNAVAILABLE, failure
            finally:
                agent.close()
            with self._progress:
                self.retries += 1
            assert not self._abandoned.wait(0.02), failure
