"""The models for which each history is rendered, and how they answer."""

import json
import random
import re
from typing import NamedTuple

from fakes.compatible import SERVERS
from fakes.dialect import Dialect, Prompt
from fakes.provider import DIALECTS
from fakes.refusal import Json, require
from fakes.script import Thinking, ToolCall, Usage

from .draw import Answer
from .driver import Driver

KEY = "key"
ALL_CUTBACKS = 7  # Those that the Job makes, as in src/history/cutback.h.


class Rendering(NamedTuple):
    """A request that its provider's checker has accepted."""

    raw: bytes
    body: Json
    prompt: Prompt


class Target(NamedTuple):
    dialect: Dialect
    model: str
    extra: str = ""  # Further request settings.
    cutbacks: int = 0
    origin: str = "http://127.0.0.1"  # Nothing is sent there: the driver has no network.

    @property
    def takes_pdfs(self) -> bool:
        return self.dialect in DIALECTS.values()

    def add_to(self, driver: Driver) -> None:
        driver.tell("target", self.dialect.name, self.model, self.origin + self.dialect.base_path,
                    self.extra, self.cutbacks, self.dialect.api or "")

    def check(self, url: bytes, key_prefix: bytes, header: bytes, raw: bytes) -> Rendering:
        """Raises Refusal."""
        headers = {"content-type": "application/json"}
        for line in filter(None, [key_prefix.decode() + KEY, header.decode()]):
            name, _, value = line.partition(": ")
            headers[name.lower()] = value
        path = url.decode().removeprefix(self.origin)
        require(self.dialect.route(path) is self.dialect, f"Not found: {path}", 404)
        body = self.dialect.check(headers, raw, KEY, path)
        require(self.dialect.is_streamed(body, path), "Tightbeam's own turns ask for a stream")
        return Rendering(raw, body, self.dialect.read_prompt(body))

    def error(self, status: int, message: str) -> bytes:
        return json.dumps(self.dialect.error_body(status, message, None)).encode()

    def stream(self, request: Rendering, answer: Answer) -> bytes:
        stream = self.dialect.stream(request.body, Usage(input=min(len(request.raw) // 4, 5000)))
        spell = {str: stream.text, Thinking: stream.thinking, ToolCall: stream.tool_call}
        events = [stream.start(), *(spell[type(step)](step) for step in answer.steps)]
        return b"".join(events) + stream.finish(answer.stop)


# Every history is rendered for all of these.
VENDORS = [
    Target(DIALECTS["anthropic"], "claude-sonnet-5-5"),
    Target(DIALECTS["gemini"], "gemini-3.8-flash"),
    Target(DIALECTS["openai"], "gpt-4o"),
    Target(DIALECTS["responses"], "gpt-5.6"),
]
# And some for one of these. Servers with small windows are left out: they refuse good requests.
OTHERS = [
    Target(DIALECTS["anthropic"], "claude-opus-5-5"),
    Target(DIALECTS["anthropic"], "claude-sonnet-4-5",
           '{"thinking":{"type":"enabled","budget_tokens":1024}}'),
    Target(DIALECTS["anthropic"], "claude-sonnet-4-6",
           '{"thinking":{"type":"disabled"},"cache_control":{"type":"ephemeral"}}'),
    Target(DIALECTS["gemini"], "gemini-flash-latest"),
    Target(DIALECTS["responses"], "o3"),
    Target(DIALECTS["responses"], "gpt-6.3-astra", cutbacks=ALL_CUTBACKS),
    *(Target(SERVERS[name], SERVERS[name].model)
      for name in ("azure", "deepseek", "google", "openrouter", "groq", "mistral on vllm")),
    Target(SERVERS["mistral"], SERVERS["mistral"].model, origin="https://api.mistral.ai"),
    Target(SERVERS["strictest"], SERVERS["strictest"].model, cutbacks=ALL_CUTBACKS),
    Target(DIALECTS["anthropic"], "claude-sonnet-4-6", cutbacks=ALL_CUTBACKS),
    Target(DIALECTS["gemini"], "gemini-flash-latest", cutbacks=ALL_CUTBACKS),
]

# Ways in which servers spell the same answer.
_QUIRKS = [
    (rb"(?<!\r)\n", b"\r\n"),
    (rb"(?m)^data: ", b"data:"),
    (rb'"delta": \{\}, ', b""),
    ("\ufffd".encode(), rb"\\ud83d"),
    ("\ufffd".encode(), b"\xe2"),
]
_ONE_INDEX = rb'"tool_calls": \[\{"index": \d+', b'"tool_calls": [{"index": 0'


def with_quirks(stream: bytes, answer: Answer, draw: random.Random) -> bytes:
    ids = [step.id for step in answer.steps if isinstance(step, ToolCall)]
    ids_tell_apart = all(ids) and len(set(ids)) == len(ids)
    quirks = _QUIRKS + [_ONE_INDEX] * ids_tell_apart
    for pattern, replacement in draw.sample(quirks, draw.randrange(3)):
        stream = re.sub(pattern, replacement, stream)
    return stream
