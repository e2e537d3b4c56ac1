"""Agents that send turns without a pause, and never send one again. The model must be an echo."""

import contextlib
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Callable, Iterator, Optional

from .agent import Agent
from .http_client import HttpClient

Ask = Callable[[str, str], None]  # Takes a conversation and a text, which must be the answer.


def over_grpc(agent: Agent, model: str) -> Ask:
    def ask(conversation: str, text: str) -> None:
        assert agent.ask(text, model=model, conversation=conversation) == text

    return ask


def over_http(client: HttpClient, model: str) -> Ask:
    """Keeps its connection until a response says to close it."""
    connection = None

    def ask(conversation: str, text: str) -> None:
        nonlocal connection
        connection = connection or client.connect()
        exchange = client.post(
            client.protocol.request(text), model=model, conversation=conversation,
            connection=connection,
        )
        assert exchange.answer().text == text
        if exchange.headers.get("connection") == "close":
            exchange.close()
            connection = None

    return ask


class Load:
    def __init__(self, agents: dict[str, Ask], pause: float) -> None:
        self.answered: dict[str, list[str]] = {name: [] for name in agents}  # By conversation.
        self.failure: Optional[BaseException] = None
        self.is_over = threading.Event()
        self._agents = agents
        self._pause = pause

    def talk(self, name: str) -> None:
        try:
            for number in itertools.count():
                self._agents[name](name, f"{name} {number}")
                self.answered[name].append(f"{name} {number}")
                if self.is_over.wait(self._pause):
                    return
        except Exception as error:
            self.failure = self.failure or error

    def progress(self) -> Callable[[], bool]:
        """Gives a test of whether each agent has had a whole further turn since now."""
        before = {name: len(texts) for name, texts in self.answered.items()}

        def has_gone_on() -> bool:
            if self.failure:
                raise self.failure
            return all(len(self.answered[name]) > count + 1 for name, count in before.items())

        return has_gone_on


@contextlib.contextmanager
def running(agents: dict[str, Ask], pause: float = 0) -> Iterator[Load]:
    """Each agent has the conversation of its name. Raises the first turn's failure at the end."""
    load = Load(agents, pause)
    with ThreadPoolExecutor(len(agents)) as pool:
        for name in agents:
            pool.submit(load.talk, name)
        try:
            yield load
        finally:
            load.is_over.set()
    if load.failure:
        raise load.failure
