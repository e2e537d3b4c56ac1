"""The kill loop for the HTTP API: agents that share conversations, and whose answers call tools."""

import contextlib
import http.client
import itertools
import json
from collections import Counter
from typing import Optional

from fakes.provider import FakeProvider
from fakes.reply import Request
from fakes.script import Step, ToolCall

from .http_api import HttpApi
from .http_client import Event, Exchange, HttpClient
from .http_protocols import Answer, Json
from .kill_loop import TURNS_EACH, KillLoop
from .process import run


def closes_calls(protocol: str, event: Event) -> bool:
    """Whether an agent may run the tool calls that it has read up to this event."""
    if protocol == "chat":
        choices = event.data.get("choices", []) if isinstance(event.data, dict) else []
        return any(choice.get("finish_reason") for choice in choices)
    # Gemini sends each call whole.
    return protocol == "gemini" or event.name in ("content_block_stop", "response.output_item.done")


def number_the_calls(provider: FakeProvider) -> None:
    """Each answer has a text and two calls that no other has."""
    numbers = itertools.count()

    def improvise(_: Request) -> list[Step]:
        provider.requests.clear()
        number = next(numbers)
        ids = [f"call_{number}_{i}" for i in range(2)]
        return [f"answer {number}", *(ToolCall("bash", {"command": id}, id) for id in ids)]

    provider.improvise = improvise


class HttpKillLoop(KillLoop):
    def __init__(self, api: HttpApi, seed: int) -> None:
        super().__init__(api.controller, seed)
        self._api = api
        # Each has what was seen of it, with the conversation and the turn that its headers named.
        self._answers: list[tuple[str, int, str]] = []
        self._calls: set[tuple[str, int, Optional[str]]] = set()
        self._requests: dict[tuple[str, int], Json] = {}

    def judge(self) -> None:
        answers: Counter[tuple[str, int, str]] = Counter()
        calls: Counter[tuple[str, int, Optional[str]]] = Counter()
        for name in self._api.conversations():
            assert self._api.ask("Still there?", conversation=name).text
            history = self._api.history(name)
            turns = [record["turn"] for record in history.events("request")]
            assert turns == list(range(1, len(turns) + 1)), f"{name} has the turns {turns}"
            for record in history.records():
                calls.update((name, record["turn"], c["id"]) for c in record.get("tool_calls", []))
                if "role" in record:
                    answers[name, record["turn"], record["content"][0]["text"]] += 1
        wrong = [seen for seen in self._answers if answers[seen] != 1]
        assert not wrong, f"these answers are not in the log once: {wrong}"
        assert self._calls and not self._calls - calls.keys(), self._calls - calls.keys()
        for place in self._random.sample(sorted(self._requests), min(20, len(self._requests))):
            assert self._api.logged_request(*place) == self._requests[place]
        verified = run("verify", self.controller.history().path.parent)
        assert verified.returncode == 0, verified.stderr

    def _talk(self, number: int) -> None:
        """Two agents share each conversation. Only an answer shows where a tool's result goes."""
        protocol = self._api.protocol
        for turn in itertools.count():
            if self._ending.is_set():
                return
            name, question = f"c{number // 2}-{turn // TURNS_EACH}", f"question-{number}-{turn}"
            answer = self._insist_on([question], name, is_named=True)
            results = [protocol.result(call, "done") for call in answer.calls]
            if protocol.name == "gemini":  # It wants all results in one message.
                results = [{"role": "user", "parts": [each["parts"][0] for each in results]}]
            self._insist_on([question, *answer.messages, *results], name, is_named=False)

    def _insist_on(self, history: list, name: str, is_named: bool) -> Answer:
        api = self._api
        body = api.protocol.request(*history, tools=[api.protocol.tool()])
        while True:
            client = HttpClient(api.address, api.protocol, api.token)
            with contextlib.closing(client), contextlib.suppress(
                ConnectionError, http.client.HTTPException
            ):
                exchange = client.stream(body, conversation=name if is_named else None)
                if exchange.status == 200 and (answer := self._follow(exchange, name)):
                    return answer
                assert exchange.status in (200, 502, 503), exchange.finish().received
            with self._progress:
                self.retries += 1
            assert not self._abandoned.wait(0.02), "the request never succeeded"

    def _follow(self, exchange: Exchange, name: str) -> Optional[Answer]:
        """Notes all that an agent would act on. None if the stream did not end well."""
        assert exchange.conversation == name
        with self._progress:
            self._requests[name, exchange.turn] = json.loads(exchange.sent)
        # Bytes after the last blank line are no event to an agent.
        while (event := exchange.next_event()) and event.raw.endswith((b"\n\n", b"\r\n\r\n")):
            answer = exchange.so_far()
            with self._progress:
                if closes_calls(self._api.protocol.name, event):
                    self._calls.update((name, exchange.turn, call.id) for call in answer.calls)
                if answer.ended:
                    self._answers.append((name, exchange.turn, answer.text))
                    self.turns += 1
                    self._progress.notify_all()
                    return answer
        return None
