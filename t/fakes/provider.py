"""A fake LLM provider: checks each request, records it, and plays a scripted reply."""

import contextlib
import json
import secrets
import ssl
import threading
from typing import Any, Optional

from .anthropic import Anthropic
from .compatible import SERVERS
from .dialect import Dialect, Stream
from .gemini import Gemini
from .listener import Handler, Listener
from .openai import OpenAI
from .refusal import Headers, Refusal
from .reply import Reply, Request
from .script import (
    ENDINGS, Cut, End, Finish, HttpError, Ping, Raw, Step, StreamError, Thinking, ToolCall, Usage,
)

DIALECTS: dict[str, Dialect] = {each.name: each for each in (Anthropic(), OpenAI(), Gemini())}
DEFAULT_TEXT = "OK"  # The answer to a request for which nothing was scripted.


class FakeProvider(Listener):
    def __init__(self, name: str, tls: Optional[ssl.SSLContext] = None) -> None:
        """`name` is that of a provider, or of a server that imitates OpenAI."""
        self.dialect = (DIALECTS | SERVERS)[name]
        self.name = self.dialect.name
        self.api_key = "sk-" + secrets.token_hex(24)
        self.requests: list[Request] = []
        self.refusals: list[Refusal] = []  # A test that expects one takes it out.
        self._replies: list[Reply] = []
        self._lock = threading.Lock()
        super().__init__(_ProviderHandler, tls)
        self.origin = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}"
        self.base_url = self.origin + self.dialect.base_path

    def hold(self, *steps: Step, usage: Usage = Usage(), when: Optional[str] = None) -> Reply:
        """Scripts the start of the next answer; with no steps, not even headers are sent.

        With `when`, the reply waits for a request whose last block has that text.
        """
        reply = Reply(usage, when)
        reply.send(*steps)
        with self._lock:
            self._replies.append(reply)
        return reply

    def reply(self, *steps: Step, usage: Usage = Usage(), when: Optional[str] = None) -> Reply:
        """Scripts a whole answer."""
        reply = self.hold(usage=usage, when=when)
        reply.finish(*steps)
        return reply

    @property
    def last(self) -> Request:
        return self.requests[-1]

    def admit(self, path: str, headers: Headers, raw: bytes) -> tuple[Request, Reply]:
        """For the handler. Raises Refusal."""
        try:
            body = self.dialect.check(headers, raw, self.api_key, path)
        except Refusal as refusal:
            self.refusals.append(refusal)
            raise
        request = Request(**vars(self.dialect.read_prompt(body)), headers=headers, body=body)
        with self._lock:
            self.requests.append(request)
            for reply in self._replies:
                if reply.claim(request):
                    self._replies.remove(reply)
                    return request, reply
        reply = Reply(Usage(), None)
        reply.finish(DEFAULT_TEXT)
        return request, reply


class _ProviderHandler(Handler):
    server: Any  # The FakeProvider.

    def do_POST(self) -> None:
        headers, raw = self.read_request()
        try:
            request, reply = self.server.admit(self.path, headers, raw)
        except Refusal as refusal:
            self._send_error(HttpError(refusal.status, refusal.message, code=refusal.code))
            return
        try:
            self._play(reply, self.server.dialect.stream(request.body, reply.usage))
        except OSError:
            reply.note_hang_up()
            raise

    def _send_error(self, error: HttpError) -> None:
        body = error.body
        if body is None:
            shaped = self.server.dialect.error_body(error.status, error.message, error.code)
            body = json.dumps(shaped).encode()
        self.send_whole(error.status, body, error.headers)

    def _play(self, reply: Reply, stream: Stream) -> None:
        stop = "end_turn"
        with contextlib.closing(reply.steps(self.connection)) as steps:
            for count, step in enumerate(steps):
                if isinstance(step, Cut):
                    self.close_connection = True
                    return
                if isinstance(step, HttpError):
                    self._send_error(step)
                    return
                data = b""
                if count == 0:
                    self.send_head(200, {
                        "content-type": "text/event-stream; charset=utf-8",
                        "transfer-encoding": "chunked",
                    })
                    data = b"" if isinstance(step, (Raw, StreamError)) else stream.start()
                stop = "tool_use" if isinstance(step, ToolCall) else stop
                data += self._spell(step, stream, stop)
                chunk = b"%x\r\n%b\r\n" % (len(data), data) if data else b""
                if isinstance(step, ENDINGS):
                    self.wfile.write(chunk + b"0\r\n\r\n")
                    return
                self.wfile.write(chunk)

    def _spell(self, step: Step, stream: Stream, stop: str) -> bytes:
        match step:
            case str():
                return stream.text(step)
            case ToolCall():
                return stream.tool_call(step)
            case Thinking():
                return stream.thinking(step)
            case Ping():
                return stream.ping()
            case Raw():
                return step.data
            case Finish():
                return stream.finish(step.stop or stop)
            case StreamError():
                return stream.error(self.server.dialect.error_body(step.status, step.message, None))
        assert isinstance(step, End), f"not a step: {step!r}"
        return b""
