"""A fake Kubernetes API server for one namespace, as the controller's account sees it."""

import base64
import collections
import contextlib
import json
import re
import secrets
import ssl
import time
from dataclasses import dataclass, field
from typing import Any, Callable, Iterator, Optional, Union
from urllib.parse import parse_qsl, urlsplit

from . import kubernetes_rules as rules
from .account_tokens import ISSUER
from .kubernetes_faults import Fault, Gate, LostAnswer
from .kubernetes_store import JOBS, KINDS, Kind, Store, name_of
from .listener import Handler, Listener
from .refusal import Json, Refusal, parse_body, require
from .script import Cut, End, HttpError

_KINDS = {(kind.group, kind.plural): kind for kind in KINDS}
# Two documents that any account may get. They are kinds only so that tests can script them.
DISCOVERY, KEYS = Kind("", "Discovery"), Kind("", "Keys")
_DOCUMENTS = {"/.well-known/openid-configuration": DISCOVERY, "/openid/v1/jwks": KEYS}
_PATH = re.compile(
    r"/(?:api|apis/([^/]+))/v1(?:/namespaces/([^/]+))?/([^/]+)(?:/([^/]+)(/status)?)?"
)
_VERBS = {"GET": "get", "POST": "create", "PUT": "update", "PATCH": "patch", "DELETE": "delete"}
_REASONS = {
    400: "BadRequest", 401: "Unauthorized", 403: "Forbidden", 404: "NotFound", 409: "AlreadyExists",
    410: "Expired", 415: "UnsupportedMediaType", 422: "Invalid", 429: "TooManyRequests",
}
_NO_MISTAKE = (401, 404, 409, 410)  # A correct client meets these too.


@dataclass
class Request:
    verb: str
    kind: Optional[Kind]
    name: Optional[str]
    query: dict[str, str]
    token: str = field(repr=False)
    body: Json = field(default_factory=dict, repr=False)
    time: float = field(default_factory=time.monotonic, repr=False)


@dataclass(eq=False)
class _Watch:
    kind: Kind
    matches: Callable[[Json], bool]
    takes_bookmarks: bool
    outbox: collections.deque[Union[bytes, End]] = field(default_factory=collections.deque)
    version: int = 0  # Events up to this one are in the outbox, or have been sent.


def encode(value: Any) -> bytes:
    """One line, spelled as by Go."""
    text = json.dumps(value, ensure_ascii=False, separators=(",", ":"))
    return re.sub("[<>&]", lambda match: "\\u%04x" % ord(match[0]), text).encode() + b"\n"


def _status(code: int, message: str) -> Json:
    return {
        "kind": "Status", "apiVersion": "v1", "metadata": {}, "status": "Failure",
        "message": message, "reason": _REASONS.get(code, "InternalError"), "code": code,
    }


_EXPIRED = encode({"type": "ERROR", "object": _status(410, "too old resource version")})


class FakeApiServer(Listener):
    """Tests change objects through `store`, as an administrator would."""

    def __init__(self, tls: ssl.SSLContext, namespace: str, host: str = "127.0.0.1") -> None:
        self.namespace = namespace
        self.store = Store()
        self.token = secrets.token_urlsafe(600)
        self.role = dict(rules.ROLE)
        self.keys: list[Json] = []  # Those that sign accounts' tokens, as JSON Web Keys.
        self.chunk_size = 1 << 16  # A watch is sent in pieces no larger than this.
        self.refusals: list[Refusal] = []  # A test that expects one takes it out.
        self._requests: list[Request] = []
        self._faults: dict[tuple[str, Optional[Kind]], list[Optional[Fault]]] = {}
        self._gates: list[Gate] = []
        self._watches: list[_Watch] = []
        self._silent: set[Kind] = set()
        self._snapshots: dict[str, tuple[int, list[Json]]] = {}
        super().__init__(_ApiHandler, tls, host)

    # ---- For tests ----

    def script(self, verb: str, kind: Kind, *faults: Optional[Fault]) -> None:
        """Each fault meets one such request, in order. None lets one through."""
        with self.store.changed:
            self._faults.setdefault((verb, kind), []).extend(faults)

    def gate(self, verb: str, kind: Kind) -> Gate:
        self._gates.append(Gate())
        self.script(verb, kind, self._gates[-1])
        return self._gates[-1]

    def requests(self, kind: Kind, *verbs: str) -> list[Request]:
        """In the order of their arrival."""
        return [each for each in self._requests if each.kind == kind and each.verb in verbs]

    def wait_request(self, verb: str, kind: Kind, count: int = 1) -> Request:
        """Returns the `count`th, once it has come."""
        return self.store.wait(lambda: self.requests(kind, verb)[count - 1:])[0]

    def inject(self, kind: Kind, *items: Union[bytes, End]) -> None:
        """Waits until the kind is watched, and puts bytes or an end after the events so far."""
        with self.store.changed:
            for watch in self.store.wait(lambda: [w for w in self._watches if w.kind == kind]):
                watch.outbox.extend([*self._catch_up(watch), *items])
                if End() in items:
                    self._watches.remove(watch)
            self.store.changed.notify_all()

    def bookmark(self, kind: Kind) -> None:
        with self.store.changed:
            self.inject(kind)
            if all(watch.takes_bookmarks for watch in self._watches if watch.kind == kind):
                mark = kind.header | {"metadata": {"resourceVersion": str(self.store.version)}}
                self.inject(kind, encode({"type": "BOOKMARK", "object": mark}))

    @contextlib.contextmanager
    def unseen(self, kind: Kind) -> Iterator[None]:
        """The kind's watch shows nothing of what happens meanwhile, and then expires."""
        with self.store.changed:
            self.inject(kind)
            self._silent.add(kind)
        yield
        with self.store.changed:
            self.store.compact()
            self.inject(kind, _EXPIRED, End())
            self._silent.remove(kind)

    def close(self) -> None:
        super().close()
        for gate in self._gates:
            gate.open(Cut())
        with self.store.changed:
            for watch in self._watches:
                watch.outbox.append(End())
            self.store.changed.notify_all()

    # ---- For the handler; each may raise Refusal ----

    def admit(self, method: str, target: str, headers: Json, raw: bytes) -> Request:
        url = urlsplit(target)
        query = dict(parse_qsl(url.query))
        match = _PATH.fullmatch(url.path)
        group, namespace, plural, name, part = match.groups("") if match else ("", "", "", "", "")
        resource = plural + part or url.path
        verb = _VERBS[method]
        document = _DOCUMENTS.get(url.path) if verb == "get" else None
        if verb == "get" and not name and not document:
            verb = "watch" if query.get("watch") in ("1", "true") else "list"
        elif verb == "delete" and not name:
            verb = "deletecollection"
        token = headers.get("authorization", "").removeprefix("Bearer ")
        request = Request(verb, document or _KINDS.get((group, plural)), name or None, query, token)
        try:
            require(not token or token == self.token, "Unauthorized", 401)
            allowed = token and namespace == self.namespace and self.role.get((group, resource))
            allowed = {"get"} if token and document else allowed
            require(verb in (allowed or ()), f"{resource} is forbidden: cannot {verb} it", 403)
            if raw or verb == "create":
                media_type = headers.get("content-type", "")
                known = "application/merge-patch+json" if verb == "patch" else "application/json"
                require(media_type == known, "the body is in an unknown format", 415)
                as_json = {"content-type": "application/json"}
                request.body = parse_body(as_json, raw, "the object provided is unrecognized")
        finally:
            with self.store.changed:
                self._requests.append(request)
                self.store.changed.notify_all()
        return request

    def fault_for(self, request: Request) -> Optional[Fault]:
        with self.store.changed:
            faults = self._faults.get((request.verb, request.kind))
            fault = faults.pop(0) if faults else None
        return fault.hold() if isinstance(fault, Gate) else fault

    def answer(self, request: Request) -> tuple[int, Json]:
        assert request.kind
        if request.kind == DISCOVERY:
            return 200, {"issuer": ISSUER, "jwks_uri": "https://keys.invalid/openid/v1/jwks"}
        if request.kind == KEYS:
            return 200, {"keys": self.keys}
        with self.store.changed:
            if request.verb == "list":
                return 200, self._list(request.kind, request.query)
            if request.verb == "create":
                return 201, self._create(request.body)
            if request.verb == "delete":
                return 200, self._delete(request)
            if request.verb == "patch":
                return 200, self._patch_status(request)
            return 200, self._find(request)

    def _patch_status(self, request: Request) -> Json:
        assert request.kind
        found = self._find(request)
        version = found["metadata"]["resourceVersion"]
        sent = request.body.get("metadata", {}).get("resourceVersion", version)
        require(sent == version, "the object has been modified", 409)
        status = found.get("status", {}) | request.body["status"]
        return self.store.put(request.kind, found | {"status": status})

    def _find(self, request: Request) -> Json:
        assert request.kind and request.name
        found = self.store.get(request.kind, request.name)
        if not found:
            place = f"{request.kind.plural}.{request.kind.group}"
            raise Refusal(f'{place} "{request.name}" not found', 404)
        return found

    def _list(self, kind: Kind, query: dict[str, str]) -> Json:
        if "continue" in query:
            require("resourceVersion" not in query, "a version is not allowed with continue")
            require(query["continue"] in self._snapshots, "invalid continue token")
            version, items = self._snapshots[query["continue"]]
            require(version >= self.store.oldest, "The provided continue parameter is too old", 410)
        else:
            version, items = self.store.version, self.store.all(kind)
        items = list(filter(rules.selector(query.get("labelSelector", "")), items))
        limit = int(query.get("limit", 0)) or len(items)
        page, metadata = items[:limit], {"resourceVersion": str(version)}
        if items[limit:]:
            # Opaque, so a client has to escape it.
            metadata["continue"] = base64.b64encode(secrets.token_bytes(30)).decode() + "+/="
            self._snapshots[metadata["continue"]] = version, items[limit:]
        header = kind.header | {"kind": kind.name + "List"}
        if kind == JOBS:
            bare = [{key: job[key] for key in job if key not in header} for job in page]
            return header | {"metadata": metadata, "items": bare}
        return header | {"items": page, "metadata": {"continue": ""} | metadata}

    def _create(self, sent: Json) -> Json:
        job = rules.admit_job(sent)
        place = job["metadata"].setdefault("namespace", self.namespace)
        require(place == self.namespace, "the namespace does not match that of the request")
        name = name_of(job)
        require(not self.store.get(JOBS, name), f'jobs.batch "{name}" already exists', 409)
        return self.store.put(JOBS, job)

    def _delete(self, request: Request) -> Json:
        policy = (request.body or request.query).get("propagationPolicy", "Orphan")
        require(policy in ("Foreground", "Background", "Orphan"), "propagationPolicy", 422)
        kept = self.store.delete_job(name_of(self._find(request)), policy)
        return kept or {"kind": "Status", "apiVersion": "v1", "metadata": {}, "status": "Success"}

    def watch(self, request: Request) -> Iterator[bytes]:
        """Checks the request now; the result yields the body as it comes about."""
        assert request.kind
        query = request.query
        matches = rules.selector(query.get("labelSelector", ""))
        since = query.get("resourceVersion", "0")
        require(since.isdigit(), f'resourceVersion: Invalid value: "{since}"', 500)
        watch = _Watch(request.kind, matches, query.get("allowWatchBookmarks") == "true")
        with self.store.changed:
            watch.version = int(since) or self.store.version
            if watch.version < self.store.oldest:
                return iter([_EXPIRED])
            if since == "0":
                present = filter(matches, self.store.all(request.kind))
                watch.outbox.extend(encode({"type": "ADDED", "object": each}) for each in present)
            self._watches.append(watch)
            self.store.changed.notify_all()
        return self._stream(watch, time.monotonic() + int(query.get("timeoutSeconds", 1800)))

    def _catch_up(self, watch: _Watch) -> list[bytes]:
        if watch.kind in self._silent:
            return []
        since, watch.version = watch.version, max(watch.version, self.store.version)
        return [
            encode({"type": event.type, "object": event.object}) for event in self.store.events
            if event.version > since and event.kind == watch.kind and watch.matches(event.object)
        ]

    def _stream(self, watch: _Watch, end: float) -> Iterator[bytes]:
        def has_news() -> bool:
            watch.outbox.extend(self._catch_up(watch))
            return bool(watch.outbox)

        try:
            while True:
                with self.store.changed:
                    is_open = self.store.changed.wait_for(has_news, end - time.monotonic())
                    item = watch.outbox.popleft() if is_open else End()
                if isinstance(item, End):
                    return
                yield item
        finally:
            with self.store.changed, contextlib.suppress(ValueError):
                self._watches.remove(watch)


class _ApiHandler(Handler):
    server: Any  # The FakeApiServer.

    def do_GET(self) -> None:
        headers, raw = self.read_request()
        try:
            self._serve(self.server.admit(self.command, self.path, headers, raw))
        except Refusal as refusal:
            if refusal.status not in _NO_MISTAKE:
                self.server.refusals.append(refusal)
            self._send_error(HttpError(refusal.status, refusal.message))

    do_POST = do_PUT = do_PATCH = do_DELETE = do_GET

    def _serve(self, request: Request) -> None:
        fault = self.server.fault_for(request)
        if isinstance(fault, HttpError):
            self._send_error(fault)
        elif isinstance(fault, End):
            self._send_chunks(iter([]))
        elif isinstance(fault, (Cut, LostAnswer)):
            if isinstance(fault, LostAnswer):
                self.server.answer(request)
            self.close_connection = True
        elif request.verb == "watch":
            self._send_chunks(self.server.watch(request))
        else:
            status, answer = self.server.answer(request)
            self.send_whole(status, encode(answer), {})

    def _send_error(self, error: HttpError) -> None:
        body = encode(_status(error.status, error.message)) if error.body is None else error.body
        self.send_whole(error.status, body, error.headers)

    def _send_chunks(self, items: Iterator[bytes]) -> None:
        self.send_head(200, {"content-type": "application/json", "transfer-encoding": "chunked"})
        for item in items:
            size = self.server.chunk_size
            for start in range(0, len(item), size):
                piece = item[start:start + size]
                self.wfile.write(b"%x\r\n%b\r\n" % (len(piece), piece))
        self.wfile.write(b"0\r\n\r\n")
