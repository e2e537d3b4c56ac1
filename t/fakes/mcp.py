"""A fake MCP server: checks each request, records each call that ran, and plays scripted faults."""

import collections
import json
import queue
import secrets
import ssl
import threading
import time
from dataclasses import dataclass, field
from typing import Any, Callable, Optional

from . import DEADLINE, mcp_rules
from .listener import Handler, Listener
from .mcp_rules import Rejection, demand
from .refusal import Headers, Json
from .script import Cut, End, HttpError

# bare: knows only tools/list and tools/call. json, stream: a handshake and sessions, with that
# form of answer. newest: 2026-07-28 alone. legacy: HTTP+SSE.
FLAVORS = ("bare", "json", "stream", "newest", "legacy")
SCHEMA = {"type": "object", "properties": {"q": {"type": "string"}}}


def text_result(*texts: str, **fields: Any) -> Json:
    return {"content": [{"type": "text", "text": text} for text in texts], **fields}


@dataclass(frozen=True)
class RpcError:
    code: int
    message: str
    data: Any = None


@dataclass(frozen=True)
class Polled:
    """The stream ends after its first event, and a GET that names that event gets the result."""

    result: Json


class Held:
    """A call that runs until the test gives its outcome."""

    def __init__(self) -> None:
        self.began = threading.Event()
        self._outcome: queue.Queue[Any] = queue.Queue()

    def wait_call(self) -> None:
        assert self.began.wait(DEADLINE), "the call never came"

    def finish(self, outcome: Any) -> None:
        self._outcome.put(outcome)

    def outcome(self) -> Any:
        self.began.set()
        return self._outcome.get()


@dataclass
class Session:
    is_ready: bool = False
    push: Optional[Callable[[bytes], None]] = None  # Writes to the stream of HTTP+SSE.
    ids: set[Any] = field(default_factory=set)


class FakeMcp(Listener):
    def __init__(self, flavor: str, *tools: str, tls: Optional[ssl.SSLContext] = None) -> None:
        self.flavor = flavor
        self.name = f"the {flavor} MCP server"
        self.token: Optional[str] = "mcp-" + secrets.token_hex(24)
        self.tools: dict[str, Json] = {name: SCHEMA for name in tools}
        self.redirects: dict[str, str] = {}  # From a path to the Location of a 307.
        self.page_size = 1000
        self.repeats_cursor = False
        self.stale_status = 404
        self.endpoint_origin = ""
        self.ttl_ms: Optional[int] = None
        self.announces_changes = False
        self.listeners: queue.Queue[Callable[[bytes], None]] = queue.Queue()  # Of notices.
        self.parked: dict[str, Json] = {}  # Responses, by the id of the event before.
        self.instructions: Optional[str] = None
        self.read_only: set[str] = set()  # The tools that have readOnlyHint.
        self.delay = 0.0  # Seconds before each POST is served.
        self.gateway: dict[str, Any] = {}  # By method: the HttpError or Held that comes first.
        self.is_down = False  # It hangs up on every request.
        self.version = {"json": mcp_rules.HANDSHAKES[1], "legacy": mcp_rules.LEGACY}.get(
            flavor, mcp_rules.HANDSHAKES[2])
        self.sessions: dict[str, Session] = {}
        self.messages: list[Json] = []  # All that passed the checks.
        self.calls: list[tuple[str, Json]] = []  # All that ran.
        self.refusals: list[Rejection] = []  # A test that expects one takes it out.
        self._recorded = threading.Condition()
        self._outcomes: dict[str, list[Any]] = collections.defaultdict(list)
        super().__init__(_LegacyHandler if flavor == "legacy" else _StreamableHandler, tls)
        self.origin = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}"
        self.url = self.origin + ("/sse" if flavor == "legacy" else "/mcp")

    def script(self, tool: str, *outcomes: Any) -> None:
        """For the next calls: a result, RpcError, HttpError, Polled, Cut, or End (of a stream,
        with no response). A call with no script gets the text "TOOL ran"."""
        self._outcomes[tool] += outcomes

    def hold(self, tool: str) -> Held:
        self.script(tool, held := Held())
        return held

    def restart(self) -> None:
        self.sessions.clear()
        self.drop_connections()

    def announce_change(self) -> None:
        push = self.listeners.get(timeout=DEADLINE)
        push(_event({"jsonrpc": "2.0", "method": "notifications/tools/list_changed"}))

    def sent(self, method: str) -> list[Json]:
        return [message for message in self.messages if message.get("method") == method]

    def wait_message(self, method: str) -> Json:
        with self._recorded:
            assert self._recorded.wait_for(lambda: self.sent(method), DEADLINE), f"no {method}"
        return self.sent(method)[0]

    def record(self, message: Json) -> None:
        """For the handlers."""
        with self._recorded:
            self.messages.append(message)
            self._recorded.notify_all()

    def _list(self, cursor: Optional[str]) -> Json:
        start = 0 if cursor is None else int(cursor or self.page_size)
        end = start + self.page_size
        page: Json = {"tools": [
            {"name": name, "description": f"{name} on {self.port}", "inputSchema": schema}
            | ({"annotations": {"readOnlyHint": True}} if name in self.read_only else {})
            for name, schema in list(self.tools.items())[start:end]
        ]}
        if self.ttl_ms is not None or self.flavor == "newest":
            page |= {"ttlMs": self.ttl_ms or 0, "cacheScope": "private"}
        if self.repeats_cursor:
            page["nextCursor"] = str(self.page_size)
        elif end < len(self.tools):
            page["nextCursor"] = "" if self.flavor == "newest" and start == 0 else str(end)
        return page

    def _call(self, name: str, arguments: Json) -> Any:
        # As the official SDKs answer: the older ones with a result, the newest with an error.
        if name not in self.tools and self.flavor == "json":
            return text_result(f"MCP error -32602: Tool {name} not found", isError=True)
        if name not in self.tools and self.flavor == "stream":
            return text_result(f"Unknown tool: {name}", isError=True)
        if name not in self.tools:
            return RpcError(-32602, f"Tool {name} not found")
        self.calls.append((name, arguments))
        scripted = self._outcomes[name]
        outcome = scripted.pop(0) if scripted else text_result(f"{name} ran")
        return outcome.outcome() if isinstance(outcome, Held) else outcome

    def answer(self, request: Json) -> Any:
        """For the handlers: a JSON-RPC response, or a fault for them to play."""
        params = request.get("params", {})
        outcome: Any = RpcError(-32601, "Method not found")
        details: Json = {"capabilities": {"tools": {"listChanged": self.announces_changes}}}
        if self.instructions is not None:
            details["instructions"] = self.instructions
        match request["method"]:
            case "tools/list":
                outcome = self._list(params.get("cursor"))
            case "tools/call":
                outcome = self._call(params["name"], params.get("arguments", {}))
            case "initialize" if self.flavor != "bare":
                outcome = {"protocolVersion": self.version, **details,
                           "serverInfo": {"name": "fake", "version": "1"}}
            case "server/discover" if self.flavor == "newest":
                outcome = {"supportedVersions": [mcp_rules.NEWEST], **details}
        envelope = {"jsonrpc": "2.0", "id": request["id"]}
        if isinstance(outcome, RpcError):
            return envelope | {"error": {k: v for k, v in vars(outcome).items() if v is not None}}
        return envelope | {"result": outcome} if isinstance(outcome, dict) else outcome


def _event(message: Json) -> bytes:
    return f"event: message\ndata: {json.dumps(message)}\n\n".encode()


# What may come before a response: a notification, and a request that has the same id.
def _preamble(request: Json, asks: bool) -> bytes:
    note = {"method": "notifications/message", "params": {"level": "info", "data": "working"}}
    ping = {"id": request["id"], "method": "ping"}
    return b"".join(_event({"jsonrpc": "2.0"} | each) for each in [note] + [ping] * asks)


class _McpHandler(Handler):
    server: Any  # The FakeMcp.

    def _handle(self) -> None:
        headers, raw = self.read_request()
        if self.server.is_down:
            raise ConnectionResetError
        try:
            token = self.server.token
            demand(headers.get("authorization") == (token and f"Bearer {token}"),
                   f"bad credentials: {headers.get('authorization')}", status=401)
            message = json.loads(raw) if self.command == "POST" else None
            if message is not None:
                mcp_rules.check_message(headers, message)
                time.sleep(self.server.delay)
                if self._is_stopped_by_gateway(message.get("method")):
                    return
            if self.path in self.server.redirects:
                self.send_whole(307, b"", {"location": self.server.redirects[self.path]})
                return
            self.serve(headers, message)
        except Rejection as rejection:
            self.server.refusals += [rejection] * rejection.is_fault
            body = {"jsonrpc": "2.0", "id": None, "error": rejection.error}
            self.send_whole(rejection.status, json.dumps(body).encode(), {})

    do_POST = do_GET = do_DELETE = _handle

    def _is_stopped_by_gateway(self, method: Optional[str]) -> bool:
        fault = self.server.gateway.get(method)
        if isinstance(fault, Held):
            fault = fault.outcome()
        if fault:
            self.send_whole(fault.status, fault.message.encode(), fault.headers)
        return bool(fault)

    def serve(self, headers: Headers, message: Any) -> None:
        raise NotImplementedError

    def session(self, name: Optional[str]) -> Session:
        if name not in self.server.sessions:
            status = self.server.stale_status if name else 400
            raise Rejection(status, -32000, "Bad Request: No valid session ID provided", False)
        return self.server.sessions[name]

    def check_order(self, session: Session, message: Json) -> None:
        method = message.get("method")
        if method == "initialize":
            mcp_rules.check_initialize(message["params"])
        session.is_ready |= method == "notifications/initialized"
        demand(session.is_ready or method in ("initialize", None), "not yet initialized")
        if method and "id" in message:
            demand(message["id"] not in session.ids, "this session has had that id")
            session.ids.add(message["id"])

    def open_stream(self, headers: Headers) -> None:
        self.send_head(200, {
            "content-type": "text/event-stream", "transfer-encoding": "chunked", **headers,
        })

    def push(self, data: bytes) -> None:
        """No bytes end the stream."""
        self.wfile.write(b"%x\r\n%b\r\n" % (len(data), data))


class _StreamableHandler(_McpHandler):
    def _admit(self, headers: Headers, message: Json) -> Headers:
        """Returns the headers of the answer."""
        if self.server.flavor == "bare":
            return {}
        mcp_rules.check_accept(headers)
        if self.server.flavor == "newest":
            mcp_rules.check_newest(headers, message, self.server.tools)
            return {}
        name = headers.get("mcp-session-id")
        if message.get("method") == "initialize":
            demand(not name, "initialize has a session")
            name = secrets.token_hex(8)
            self.server.sessions[name] = Session()
        else:
            self.session(name)
            demand(headers.get("mcp-protocol-version") == self.server.version, "another version")
        self.check_order(self.session(name), message)
        return {"MCP-Session-ID": name}

    def _hold_notices(self) -> None:
        self.open_stream({})
        self.server.listeners.put(self.push)
        self.close_connection = True
        self.rfile.read()

    def serve(self, headers: Headers, message: Any) -> None:
        demand(self.path == "/mcp", "no such path", status=404)
        if self.command == "GET" and headers.get("last-event-id") in self.server.parked:
            self.session(headers.get("mcp-session-id"))
            self.open_stream({})
            self.push(_event(self.server.parked.pop(headers["last-event-id"])))
            self.push(b"")
            return
        if self.command == "GET" and self.server.announces_changes:
            self.session(headers.get("mcp-session-id"))
            self._hold_notices()
            return
        if message is None:
            raise Rejection(405, -32000, "Method not allowed", False)
        extra = self._admit(headers, message)
        self.server.record(message)
        if "id" not in message or "method" not in message:
            self.send_whole(202, b"", {})
            return
        if message["method"] == "subscriptions/listen":
            demand(message["params"]["notifications"]["toolsListChanged"], "nothing to hear")
            self._hold_notices()
            return
        streams = self.server.flavor == "stream"
        if streams:
            self.open_stream(extra)
            self.push(_preamble(message, message["method"] == "tools/call"))
        answer = self.server.answer(message)
        if isinstance(answer, Cut):
            self.close_connection = True
        elif isinstance(answer, HttpError):
            self.send_whole(answer.status, answer.message.encode(), answer.headers)
        elif isinstance(answer, Polled):
            event = secrets.token_hex(8)
            self.server.parked[event] = {
                "jsonrpc": "2.0", "id": message["id"], "result": answer.result,
            }
            self.push(f"id: {event}\nretry: 10\ndata:\n\n".encode())
            self.push(b"")
        elif isinstance(answer, End):
            if not streams:
                self.open_stream(extra)
            self.push(b"")
        elif streams:
            self.push(_event(answer))
            self.push(b"")
        else:
            self.send_whole(200, json.dumps(answer).encode(), extra)


class _LegacyHandler(_McpHandler):
    def _hold_stream(self, headers: Headers) -> None:
        demand("text/event-stream" in headers.get("accept", ""), "accept a stream", status=406)
        name = secrets.token_hex(8)
        self.server.sessions[name] = Session(push=self.push)
        self.open_stream({})
        endpoint = f"{self.server.endpoint_origin}/message?session={name}"
        self.push(f"event: endpoint\ndata: {endpoint}\n\n".encode())
        self.server.listeners.put(self.push)
        self.close_connection = True
        try:
            self.rfile.read()
        finally:
            self.server.sessions.pop(name, None)

    def serve(self, headers: Headers, message: Any) -> None:
        path, _, name = self.path.partition("?session=")
        if (self.command, path) == ("GET", "/sse"):
            self._hold_stream(headers)
            return
        if (self.command, path) != ("POST", "/message"):
            self.send_whole(404, b"<pre>Cannot POST</pre>", {"content-type": "text/html"})
            return
        session = self.session(name)
        self.check_order(session, message)
        self.server.record(message)
        self.send_whole(202, b"Accepted", {"content-type": "text/plain"})
        if "id" in message and "method" in message:
            threading.Thread(target=self._answer, args=(session, message), daemon=True).start()

    def _answer(self, session: Any, request: Json) -> None:
        answer = self.server.answer(request)
        try:
            if isinstance(answer, dict):
                session.push(_preamble(request, request["method"] == "tools/call") + _event(answer))
            elif isinstance(answer, End):
                session.push(b"")
            else:
                self.server.drop_connections()
        except (OSError, ValueError):
            pass  # The client has closed the stream.
