"""Agents and people who send each request to a random replica, and again until it is answered."""

import contextlib
import http.client
import itertools
import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Callable, Iterator, NamedTuple, Optional, TypeVar

import grpc

from fakes import DEADLINE

from ..agent import Agent
from ..contract import result, text_of, tool
from ..controller import Controller
from ..http_client import Exchange, HttpClient
from ..http_protocols import PROTOCOLS, Answer, Protocol
from .model import PAYER
from .rig import TIMEOUT, Rig, port_of

ROUNDS = 8  # Then another conversation begins, so that prompts stay small.
PARALLEL = 3  # Turns of one HTTP session, or of one client with a budget.
TOKEN_LIMIT = 4000  # Of a request that a budget pays for. Three at once would pass the budget.
_PASSING_CODES = grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED
_Result = TypeVar("_Result")


class Acknowledged(NamedTuple):
    """An answer that an agent got to its end."""

    time: float
    log: str
    text: str


class Load:
    def __init__(self, rig: Rig, seed: int) -> None:
        self.acknowledged: list[Acknowledged] = []
        self.chat_messages: list[tuple[str, str]] = []  # The chat and the tag.
        self.exhausted: set[str] = set()  # The clients that were refused for their budget.
        self.surprises: list[str] = []  # Errors after which an agent would not try again.
        self.successes: Counter[str] = Counter()  # By the kind of request.
        self.failures: Counter[str] = Counter()
        self._answered_by: Counter[Controller] = Counter()
        self._rig, self._seed = rig, seed
        self._numbers = itertools.count()
        self._progress = threading.Condition()
        self._ending, self._abandoned = threading.Event(), threading.Event()

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """At its end each request that has begun must succeed."""
        users = [self._use_tools, self._share_conversation, self._share_conversation,
                 self._use_http, self._use_http, self._spend, self._chat, self._chat, self._balance]
        with ThreadPoolExecutor(len(users)) as pool:
            runs = [pool.submit(self._repeat, user, n) for n, user in enumerate(users)]
            try:
                yield
                self._ending.set()
                for each in runs:
                    each.result(2 * DEADLINE)
            finally:
                self._ending.set()
                self._abandoned.set()

    def wait_answers(self, replica: Optional[Controller], count: int, limit: float) -> bool:
        """Until that replica, or with None any, has given so many more."""
        def given() -> int:
            return self._answered_by[replica] if replica else self._answered_by.total()

        with self._progress:
            goal = given() + count
            return self._progress.wait_for(lambda: given() >= goal, limit)

    def _repeat(self, user: Callable[[random.Random, int], None], number: int) -> None:
        dice = random.Random(f"{self._seed} {number}")
        for count in itertools.takewhile(lambda _: not self._ending.is_set(), itertools.count()):
            user(dice, count)

    def _expect(self, condition: bool, response: object) -> None:
        if not condition:
            self.surprises.append(str(response))

    def _tag(self) -> str:
        return f"<q{next(self._numbers)}>"

    def _insist(
        self, dice: random.Random, kind: str, attempt: Callable[[Controller], Optional[_Result]]
    ) -> _Result:
        while True:
            replica = dice.choice(self._rig.replicas)
            outcome = attempt(replica)
            with self._progress:
                if outcome is not None:
                    self.successes[kind] += 1
                    self._answered_by[replica] += 1
                    self._progress.notify_all()
                    return outcome
                self.failures[kind] += 1
            assert not self._abandoned.wait(0.1), f"a request never succeeded: {kind}"

    # ---- gRPC ----

    def own_turn(self, replica: Controller, message: Any, name: str, **fields: Any) -> Any:
        """None if it failed in a way that passes."""
        # A new connection, since grpcio takes up to 5 s to mend one on which no call waits.
        agent = Agent(replica.address, self._rig.tokens["default"], deadline=4 * TIMEOUT)
        try:
            ending = agent.start(message, conversation=name, **fields).ending()
        except grpc.RpcError as error:
            self._expect(error.code() in _PASSING_CODES, error)
            return None
        finally:
            agent.close()
        if ending.HasField("error"):
            self._expect(ending.error.code in (502, 503), ending.error)
            return None
        self.acknowledged.append(Acknowledged(time.time(), name, text_of(ending.complete)))
        return ending.complete

    def _ask(self, dice: random.Random, kind: str, message: Any, name: str, **fields: Any) -> Any:
        request_id = str(next(self._numbers))

        def attempt(replica: Controller) -> Any:
            return self.own_turn(replica, message, name, request_id=request_id, **fields)

        answer = self._insist(dice, kind, attempt)
        if dice.random() < 0.1:
            assert self._insist(dice, "gRPC, repeated", attempt).content == answer.content
        return answer

    def _use_tools(self, dice: random.Random, count: int) -> None:
        name = f"tools-{count // ROUNDS}"
        answer = self._ask(dice, "gRPC, with tools", self._tag(), name, tools=[tool()])
        while answer.tool_calls:
            message = result(answer.tool_calls[0].id, self._tag())
            answer = self._ask(dice, "gRPC, a tool's result", message, name)

    def _share_conversation(self, dice: random.Random, _: int) -> None:
        kind = "gRPC, in a shared conversation"
        self._ask(dice, kind, self._tag(), f"shared-{self.successes[kind] // (2 * ROUNDS)}")

    # ---- HTTP ----

    def _post(
        self, replica: Controller, protocol: Protocol, client: str, body: Any, **options: Any
    ) -> Optional[Exchange]:
        """A proper answer or a 403. None if it failed in a way that passes."""
        api = HttpClient(replica.settings["http"]["listen"], protocol, self._rig.tokens[client])
        with contextlib.closing(api), contextlib.suppress(
            ConnectionError, TimeoutError, http.client.HTTPException
        ):
            connection = api.connect()
            connection.settimeout(4 * TIMEOUT)
            exchange = api.post(body, connection=connection, **options)
            self._expect(exchange.status in (200, 403, 429, 502, 503), exchange.received)
            if exchange.status == 403:
                assert "daily_usd" in exchange.error()["message"], exchange.received
                return exchange
            if exchange.status == 200 and not exchange.was_cut and (
                not exchange.is_stream or exchange.so_far().ended
            ):
                log = exchange.conversation
                log = log if client == "default" else f"{client}/{log}"
                self.acknowledged.append(Acknowledged(time.time(), log, exchange.answer().text))
                return exchange
        return None

    def _use_http(self, dice: random.Random, _: int) -> None:
        """One session. Each round goes on from one of the last round's parallel answers."""
        protocol = dice.choice(list(PROTOCOLS.values()))
        model = "gemini" if protocol.name == "gemini" else dice.choice(["main", "gpt"])
        name = f"http-{next(self._numbers)}"
        history: list[Any] = []
        last = Answer()

        def turn(dice: random.Random) -> tuple[Any, Answer]:
            is_named = not history or dice.random() < 0.5

            def attempt(replica: Controller) -> Optional[tuple[Any, Answer]]:
                tag = self._tag()
                message = protocol.result(last.calls[0], tag) if last.calls else tag
                body = protocol.request(*history, message, tools=[protocol.tool()])
                exchange = self._post(
                    replica, protocol, "default", body, model=model, stream=dice.random() < 0.7,
                    conversation=name if is_named else None)
                assert not exchange or exchange.conversation == name, "the look-up went astray"
                return (message, exchange.answer()) if exchange else None

            kind = f"HTTP {protocol.name}, {'named' if is_named else 'looked up'}"
            return self._insist(dice, kind, attempt)

        for _ in range(ROUNDS // 2):
            message, last = dice.choice(self._in_parallel(dice, turn))
            history += [message, *last.messages]

    def _spend(self, dice: random.Random, _: int) -> None:
        """Once a budget is spent the next client's turn comes, but the spent ones still try."""
        fresh = [name for name in self._rig.payers if name not in self.exhausted]
        is_hopeless = not fresh or (self.exhausted and dice.random() < 0.2)
        payer = dice.choice(sorted(self.exhausted)) if is_hopeless else fresh[0]
        protocol = PROTOCOLS["messages"]

        def attempt(replica: Controller) -> Optional[Exchange]:
            # It is not streamed, since a stream that is cut is charged only for what had come.
            body = protocol.request(f"{self._tag()} {PAYER}{payer}", max_tokens=TOKEN_LIMIT)
            return self._post(replica, protocol, payer, body)

        kind = "HTTP, past a budget" if is_hopeless else "HTTP, on a budget"
        exchanges = self._in_parallel(dice, lambda dice: self._insist(dice, kind, attempt))
        if all(each.status == 403 for each in exchanges):
            self.exhausted.add(payer)
            self._ending.wait(0.2)

    @staticmethod
    def _in_parallel(
        dice: random.Random, work: Callable[[random.Random], _Result]
    ) -> list[_Result]:
        with ThreadPoolExecutor(PARALLEL) as pool:
            return list(pool.map(work, [random.Random(dice.random()) for _ in range(PARALLEL)]))

    # ---- Chats ----

    def _chat(self, dice: random.Random, count: int) -> None:
        """The event is sent until it is acknowledged. The person waits a while for the reply."""
        slack, tag = self._rig.slack, self._tag()
        chat = slack.dm(count // ROUNDS * 2 + dice.randrange(2))
        (event,) = slack.compose(chat, tag.replace("<", "&lt;").replace(">", "&gt;"))
        envelope = slack.emit(event)
        while not slack.comes_true(lambda: envelope.is_acked, TIMEOUT / 4):
            assert not self._abandoned.is_set(), "a chat message was never acknowledged"
            envelope = slack.emit(event)
        self.chat_messages.append((chat, tag))
        slack.comes_true(lambda: any(tag in post for post in slack.posts(chat)), 2 * TIMEOUT)

    def _balance(self, dice: random.Random, _: int) -> None:
        """Each new connection of the runtime goes to a random replica."""
        self._rig.balancer.lead_to(port_of(dice.choice(self._rig.replicas)))
        self._ending.wait(0.05)
