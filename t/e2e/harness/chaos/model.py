"""The provider's side. Each message of the load has a tag, such as <q17>, and each answer a number.

    answer 52 to <q17> after 48, ...

48 is the last answer that the prompt had. So the log shows whether a turn saw the one before it.
"""

import itertools
import random
import re
import socket
import time
from typing import Generator, NamedTuple, Optional

from fakes.provider import FakeProvider
from fakes.refusal import Headers
from fakes.reply import Reply, Request
from fakes.script import Step, ToolCall, Usage

_ANSWER = re.compile(r"answer (\d+) to (<q\d+>) after (\d+), and so on, for some more words")
_TAG = re.compile(r"<q\d+>")
PAYER = "paid by "  # In a message, before the name of a client that has a budget.


class Said(NamedTuple):
    number: int
    tag: str
    after: int


def read_answer(text: str) -> Optional[Said]:
    match = _ANSWER.fullmatch(text.strip())
    return Said(int(match[1]), match[2], int(match[3])) if match else None


def last_tag(text: str) -> str:
    return ["", *_TAG.findall(text)][-1]


class Asked(NamedTuple):
    """A request that reached the provider."""

    time: float
    tag: str
    payer: str
    max_tokens: int


class _SlowReply(Reply):
    def __init__(self, usage: Usage, pause: float) -> None:
        super().__init__(usage, None)
        self._pause = pause

    def steps(self, peer: socket.socket) -> Generator[Step, None, None]:
        for step in super().steps(peer):
            yield step
            time.sleep(self._pause)
            self._pause = 0


class Model:
    def __init__(self, seed: int, longest_pause: float) -> None:
        self.asked: list[Asked] = []
        self._random = random.Random(seed)
        self._numbers = itertools.count(1)
        self._longest_pause = longest_pause

    def play(self, provider: FakeProvider) -> None:
        check = provider.admit

        def admit(path: str, headers: Headers, raw: bytes) -> tuple[Request, Reply]:
            arrived = time.time()
            request, _ = check(path, headers, raw)
            provider.requests.clear()
            return request, self._answer(request, arrived)

        setattr(provider, "admit", admit)

    def _answer(self, request: Request, arrived: float) -> Reply:
        """A client with a budget is billed the whole token limit."""
        said = [read_answer(block[1]) for block in request.dialogue if block[0] == "assistant"]
        heard = " ".join(block[-1] for block in request.dialogue if block[0] in ("user", "result"))
        tag, payer = last_tag(heard), heard.partition(PAYER)[2]
        limit, number = request.max_tokens or 0, next(self._numbers)
        self.asked.append(Asked(arrived, tag, payer, limit))

        is_slow = self._random.random() < 0.02
        reply = _SlowReply(Usage(output=limit) if payer else Usage(),
                           self._random.uniform(0, self._longest_pause if is_slow else 0.08))
        after = said[-1].number if said and said[-1] else 0
        reply.send(f"answer {number} to {tag}", f" after {after}, and so on, for some more words")
        if request.tools and self._random.random() < 0.4:
            reply.send(ToolCall("bash", {"command": "true"}, f"call_{number}"))
        reply.finish()
        return reply
