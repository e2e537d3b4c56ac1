"""A fake LLM provider: checks each request, records it, and plays a scripted reply.

One script serves a request for a stream and one for a whole answer; the second gets nothing until
the script ends. Counts of tokens and embeddings are computed from the request.
"""

import contextlib
import json
import secrets
import ssl
import threading
from typing import Any, Callable, Iterable, Optional

from .anthropic import Anthropic
from .compatible import SERVERS
from .dialect import Dialect, Prompt
from .gemini import Gemini
from .listener import Handler, Listener
from .openai import OpenAI
from .refusal import Headers, Refusal
from .reply import Reply, Request, When
from .responses import Responses
from .script import (
    ENDINGS, Cut, End, Finish, Head, HttpError, Ping, Raw, Step, StreamError, Thinking, ToolCall,
    Usage,
)

DIALECTS: dict[str, Dialect] = {each.name: each for each in (Anthropic(), OpenAI(), Gemini())}
# "responses" is a server of the provider `openai` that speaks only Responses.
DIALECTS["responses"] = Responses()
DEFAULT_TEXT = "OK"  # The answer to a request for which nothing was scripted.


class FakeProvider(Listener):
    def __init__(self, name: str, tls: Optional[ssl.SSLContext] = None) -> None:
        """`name` is that of a provider, or of a server that imitates OpenAI."""
        self.dialect = (DIALECTS | SERVERS)[name]
        self.name = self.dialect.name
        self.label = name  # Tells apart the fakes of one provider.
        self.api_key = "sk-" + secrets.token_hex(24)
        self.is_open = False  # As a local server that was started with no key.
        self.requests: list[Request] = []
        self.refusals: list[Refusal] = []  # A test that expects one takes it out.
        # If False, any JSON object that comes with the key is taken, as by a newer service.
        self.strict = True
        # Gives the steps for a request for which nothing was scripted.
        self.improvise: Callable[[Request], Iterable[Step]] = lambda request: [DEFAULT_TEXT]
        self._replies: list[Reply] = []
        self._lock = threading.Lock()
        super().__init__(_ProviderHandler, tls)
        self.origin = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}"
        self.base_url = self.origin + self.dialect.base_path

    def hold(self, *steps: Step, usage: Usage = Usage(), when: When = None) -> Reply:
        """Scripts the start of the next answer; with no steps, not even headers are sent.

        With `when`, the reply waits for a request whose last block has that text, or for which
        that function is true.
        """
        reply = Reply(usage, when)
        reply.send(*steps)
        with self._lock:
            self._replies.append(reply)
        return reply

    def reply(self, *steps: Step, usage: Usage = Usage(), when: When = None) -> Reply:
        """Scripts a whole answer."""
        reply = self.hold(usage=usage, when=when)
        reply.finish(*steps)
        return reply

    @property
    def last(self) -> Request:
        return self.requests[-1]

    def _with_key(self, headers: Headers) -> Headers:
        """The vendors' rules ask for a key, which an open server does not."""
        if not self.is_open:
            return headers
        if self.name == "anthropic":
            return headers | {"x-api-key": self.api_key}
        if self.name == "gemini":
            return headers | {"x-goog-api-key": self.api_key}
        return headers | {"authorization": f"Bearer {self.api_key}"}

    def _read(self, path: str, headers: Headers, raw: bytes) -> Request:
        dialect = self.dialect.route(path)
        if dialect is None:
            raise Refusal(f"{path} is not found", 404)
        if self.strict or not any(self.api_key in value for value in headers.values()):
            body = dialect.check(self._with_key(headers), raw, self.api_key, path)
            prompt = dialect.read_prompt(body)
        else:
            body = dialect.read_unchecked(raw, path)
            prompt = Prompt(body.get("model", ""), None, "", [], [])
            with contextlib.suppress(LookupError, TypeError, ValueError, AttributeError, Refusal):
                prompt = dialect.read_prompt(body)
        return Request(
            **vars(prompt), path=path, headers=headers, raw=raw, body=body, sent=bytearray()
        )

    def admit(self, path: str, headers: Headers, raw: bytes) -> tuple[Request, Reply]:
        """For the handler. Raises Refusal."""
        try:
            request = self._read(path, headers, raw)
        except Refusal as refusal:
            self.refusals.append(refusal)
            raise
        with self._lock:
            self.requests.append(request)
            for reply in self._replies:
                if reply.claim(request):
                    self._replies.remove(reply)
                    return request, reply
        reply = Reply(Usage(), None)
        reply.finish(*self.improvise(request))
        return request, reply


class _Response:
    """Writes the response to one request, step by step."""

    def __init__(self, handler: Handler, dialect: Dialect, request: Request, usage: Usage) -> None:
        self._handler = handler
        self._dialect = dialect
        self._request = request
        self._stream = dialect.stream(request.body, usage)
        self._is_streamed = dialect.is_streamed(request.body, request.path)
        self._stop = "end_turn"
        self._has_head = self._has_started = False

    def play(self, step: Step) -> None:
        if isinstance(step, Cut):
            self._handler.close_connection = True
        elif isinstance(step, HttpError):
            self._send_whole(step.status, _error_body(self._dialect, step), step.headers)
        elif isinstance(step, Head):
            self._send_head(step)
        elif self._is_streamed or isinstance(step, (Raw, End)):
            self._send_chunk(self._opening(step) + self._spell(step), isinstance(step, ENDINGS))
        elif isinstance(step, Finish):
            computed = self._dialect.computed_answer(self._request.body, self._request.path)
            answer = computed or self._stream.whole(step.stop or self._stop)
            self._send_whole(200, json.dumps(answer, ensure_ascii=False).encode(), {})
        elif isinstance(step, StreamError):
            self.play(HttpError(step.status, step.message))
        elif not isinstance(step, Ping):
            self._spell(step)

    def _send_head(self, head: Head) -> None:
        kind = "text/event-stream; charset=utf-8" if self._is_streamed else "application/json"
        headers = {"content-type": kind, "transfer-encoding": "chunked"}
        self._handler.send_head(head.status, headers | head.headers)
        self._has_head = True

    def _send_chunk(self, data: bytes, is_last: bool) -> None:
        if not self._has_head:
            self._send_head(Head())
        self._request.sent += data
        chunk = b"%x\r\n%b\r\n" % (len(data), data) if data else b""
        self._handler.wfile.write(chunk + (b"0\r\n\r\n" if is_last else b""))

    def _send_whole(self, status: int, body: bytes, headers: Headers) -> None:
        if self._has_head:
            self._send_chunk(body, is_last=True)
        else:
            self._request.sent += body
            self._handler.send_whole(status, body, headers)

    def _opening(self, step: Step) -> bytes:
        is_due = self._is_streamed and not self._has_started
        self._has_started = True
        return self._stream.start() if is_due and not isinstance(step, (Raw, StreamError)) else b""

    def _spell(self, step: Step) -> bytes:
        match step:
            case str():
                return self._stream.text(step)
            case ToolCall():
                self._stop = "tool_use"
                return self._stream.tool_call(step)
            case Thinking():
                return self._stream.thinking(step)
            case Ping():
                return self._stream.ping()
            case Raw():
                return step.data
            case Finish():
                return self._stream.finish(step.stop or self._stop)
            case StreamError():
                return self._stream.error(self._dialect.error_body(step.status, step.message, None))
        assert isinstance(step, End), f"not a step: {step!r}"
        return b""


def _error_body(dialect: Dialect, error: HttpError) -> bytes:
    if error.body is not None:
        return error.body
    return json.dumps(dialect.error_body(error.status, error.message, error.code)).encode()


class _ProviderHandler(Handler):
    server: Any  # The FakeProvider.

    def do_POST(self) -> None:
        headers, raw = self.read_request()
        try:
            request, reply = self.server.admit(self.path, headers, raw)
        except Refusal as refusal:
            error = HttpError(refusal.status, refusal.message, code=refusal.code)
            self.send_whole(error.status, _error_body(self.server.dialect, error), {})
            return
        response = _Response(self, self.server.dialect.route(request.path), request, reply.usage)
        try:
            with contextlib.closing(reply.steps(self.connection)) as steps:
                for step in steps:
                    response.play(step)
                    if isinstance(step, ENDINGS):
                        return
        except OSError:
            reply.note_hang_up()
            raise
