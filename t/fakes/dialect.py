"""What a fake server needs to know of one provider's protocol."""

import json
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, Optional

from .refusal import Headers, Json
from .script import Thinking, ToolCall, Usage


@dataclass(frozen=True)
class Options:
    """What a request asks of its answer, in no provider's spelling."""

    temperature: Optional[float] = None
    top_p: Optional[float] = None
    stop: tuple[str, ...] = ()
    tool_choice: Optional[str] = None  # auto, none, any, or tool:NAME.
    one_call: bool = False
    schema: Any = None
    any_object: bool = False
    effort: Optional[str] = None  # In lower case.
    budget: Optional[int] = None  # Of tokens for reasoning.
    summaries: bool = False  # Reasoning that the provider would hide is asked for.


@dataclass
class Prompt:
    """A request in no provider's spelling, so that one test serves them all.

    `dialogue` has one tuple for each block: ("user", text), ("assistant", text),
    ("image", media type, bytes), ("pdf", bytes), ("thinking", text), ("call", id, name, input)
    and ("result", id, text). `tools` has (name, description, schema).
    """

    model: str
    max_tokens: Optional[int]
    system: str
    tools: list[tuple[str, str, Any]]
    dialogue: list[tuple[Any, ...]]
    options: Options = field(default=Options(), kw_only=True)


class Stream(ABC):
    """Spells one answer as server-sent events, and keeps what it needs to give it whole."""

    def __init__(self, body: Json, usage: Usage) -> None:
        self.body = body
        self.usage = usage

    @abstractmethod
    def start(self) -> bytes: ...

    @abstractmethod
    def ping(self) -> bytes: ...

    @abstractmethod
    def text(self, text: str) -> bytes: ...

    @abstractmethod
    def thinking(self, step: Thinking) -> bytes: ...

    @abstractmethod
    def tool_call(self, step: ToolCall) -> bytes: ...

    @abstractmethod
    def finish(self, stop: str) -> bytes: ...

    @abstractmethod
    def error(self, body: Json) -> bytes: ...

    @abstractmethod
    def whole(self, stop: str) -> Json:
        """In place of `finish`: the body for a client that asked for no stream."""


class Dialect(ABC):
    name: str  # As in a credential directory's `provider`.
    api: Optional[str] = None  # The same for `api`.
    model: str  # One that the checker knows.
    window: int  # That model's, in tokens.
    base_path: str  # The part of the path that belongs to the base URL.
    path: str
    stream: type[Stream]

    def route(self, path: str) -> Optional["Dialect"]:
        """The dialect in which the provider answers at `path`."""
        return self if path == self.path else None

    def is_streamed(self, body: Json, path: str) -> bool:
        return body.get("stream") is True

    def computed_answer(self, body: Json, path: str) -> Optional[Json]:
        """The answer to a request for which no model writes, such as a count of tokens."""
        return None

    def read_unchecked(self, raw: bytes, path: str) -> Json:
        """Like `check`, for any JSON object."""
        return json.loads(raw)

    @abstractmethod
    def check(self, headers: Headers, raw: bytes, api_key: str, path: str) -> Json:
        """Returns the parsed body, which names the model, or raises Refusal."""

    @abstractmethod
    def error_body(self, status: int, message: str, code: Optional[str]) -> Json: ...

    @abstractmethod
    def read_prompt(self, body: Json) -> Prompt: ...


def data_event(value: Any) -> bytes:
    """Half of a surrogate pair is written as its escape."""
    return f"data: {json.dumps(value, ensure_ascii=False)}\n\n".encode(errors="backslashreplace")


def named_event(kind: str, **members: Any) -> bytes:
    return f"event: {kind}\n".encode() + data_event({"type": kind, **members})


def argument_fragments(step: ToolCall) -> list[str]:
    """A call's arguments as the services send them: nothing at first, then in pieces."""
    if step.input is None:
        return [""]
    text = step.input if isinstance(step.input, str) else json.dumps(step.input)
    return ["", text[: len(text) // 2], text[len(text) // 2:]]
