"""The steps of a scripted answer, in no provider's spelling. A plain string is a text delta."""

from dataclasses import dataclass, field
from typing import Any, Optional, Union


@dataclass(frozen=True)
class Usage:
    input: int = 12  # The whole prompt, cached or not.
    output: int = 5  # With the reasoning.
    cached: int = 0
    cache_write: int = 0
    reasoning: int = 0


@dataclass(frozen=True)
class ToolCall:
    name: str
    input: Any = None  # A dict; or a string, sent as it is; or None, for no arguments at all.
    id: Optional[str] = None


@dataclass(frozen=True)
class Thinking:
    text: str = ""
    redacted: bool = False


@dataclass(frozen=True)
class Head:
    """Sends the status and these further headers, and nothing else. It must be the first step."""

    headers: dict[str, str] = field(default_factory=dict)
    status: int = 200


@dataclass(frozen=True)
class Ping:
    """A sign of life. As the first step, it opens the stream without a token."""


@dataclass(frozen=True)
class Raw:
    """Bytes for the body, as one chunk. As its first bytes, they suppress the opening events."""

    data: bytes


@dataclass(frozen=True)
class Finish:
    """The proper ending. `stop` is end_turn, tool_use, max_tokens, or a vendor's own word."""

    stop: Optional[str] = None  # None: tool_use after a call, else end_turn.


@dataclass(frozen=True)
class StreamError:
    """An error event under HTTP 200, of the kind that goes with `status`."""

    message: str
    status: int = 529


@dataclass(frozen=True)
class End:
    """Ends the HTTP response properly, whatever the stream lacks."""


@dataclass(frozen=True)
class Cut:
    """Closes the connection."""


@dataclass(frozen=True)
class HttpError:
    """In place of a stream. `body`, if given, replaces the vendor's JSON."""

    status: int
    message: str = ""
    headers: dict[str, str] = field(default_factory=dict)
    code: Optional[str] = None
    body: Optional[bytes] = None


Step = Union[str, ToolCall, Thinking, Head, Ping, Raw, Finish, StreamError, End, Cut, HttpError]
ENDINGS = (Finish, StreamError, End, Cut, HttpError)
