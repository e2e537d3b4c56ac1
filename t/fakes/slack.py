"""A fake Slack workspace with one app: its Web API, Socket Mode and files."""

import base64
import itertools
import json
import secrets
import select
import ssl
import threading
import time
import uuid
from dataclasses import dataclass, field
from typing import Any, Callable, Iterable, Optional, Union
from urllib.parse import parse_qs, urlsplit

from . import DEADLINE, slack_rules
from .images import identify
from .listener import Handler, Listener
from .refusal import Headers, Json, Refusal
from .slack_rules import demand
from .slack_sockets import APP_ID, Envelope, SocketMode

TEAM_ID = "T0TIGHTBEAM"
LOGIN_PAGE = b"<!DOCTYPE html><html><head><title>Slack</title></head><body>Sign in</body></html>"
METHOD_SCOPES = {
    "apps.connections.open": "connections:write", "auth.test": None,
    "chat.postMessage": "chat:write", "files.info": "files:read",
    "reactions.add": "reactions:write", "reactions.remove": "reactions:write",
}
FORM_ONLY = ("files.info",)  # These methods do not read a JSON body.
SCOPES = {"app_mentions:read", "channels:history", "im:history"} | {
    scope for scope in METHOD_SCOPES.values() if scope
}
# A client that was killed cannot know what it left behind, so these are no fault of its own.
HARMLESS = ("already_reacted", "no_reaction")
# Slack's reference says of these: "It's possible some aspect of the operation succeeded".
AFTER_EFFECT = ("fatal_error", "internal_error")
ROUND_TRIP = 0.02  # Seconds of a pause that a real network would take up.

Response = tuple[int, bytes, Headers]


@dataclass
class Message:
    channel: str
    ts: str
    user: str
    text: str  # With its markup.
    thread_ts: Optional[str] = None
    args: Optional[Json] = None  # Of chat.postMessage, if that made it.
    reactions: set[str] = field(default_factory=set)

    @property
    def markdown(self) -> str:
        """Empty for a post in plain text."""
        return slack_rules.markdown_of(self.args or {})

    @property
    def chat(self) -> str:
        return f"{self.channel}:{self.thread_ts}" if self.thread_ts else self.channel


@dataclass
class Failure:
    response: Optional[Response]  # With none, the connection is cut.
    stored: bool  # The call takes effect all the same.


class Hold:
    """A call whose answer waits."""

    def __init__(self, stored: bool) -> None:
        self.stored = stored
        self._arrived, self._released = threading.Event(), threading.Event()

    def wait_arrived(self) -> None:
        assert self._arrived.wait(DEADLINE), "the call did not come"

    def release(self) -> None:
        self._released.set()

    def stay(self) -> None:
        self._arrived.set()
        self._released.wait(2 * DEADLINE)


class FakeSlack(Listener):
    """A chat is CHANNEL, or CHANNEL:THREAD_TS."""

    name = "slack"
    bot_id = "U0BOT"  # As a user.
    other_bot_id = "U0OTHERBOT"

    def __init__(self, tls: Optional[ssl.SSLContext] = None, host: str = "127.0.0.1") -> None:
        self._changed = threading.Condition()
        self.bot_token = "xoxb-1-2-" + secrets.token_hex(16)
        self.app_token = f"xapp-1-{APP_ID}-3-" + secrets.token_hex(32)
        self.user_token = "xoxp-1-2-3-" + secrets.token_hex(16)  # Of user(0).
        self.tokens = [self.bot_token, self.app_token, self.user_token]
        self.revoked: set[str] = set()
        self.scopes = set(SCOPES)
        self.left: set[str] = set()  # Channels that the bot is not in.
        self.closed: dict[str, str] = {}  # Channels that take no post, each with Slack's error.
        self.refusals: list[Refusal] = []  # A test that expects one takes it out.
        self.sockets = SocketMode(self._changed)
        self.calls: list[str] = []  # Every method that was called, in order.
        self.gets: list[tuple[str, Headers]] = []  # Every request for a file or page.
        self.pings: list[str] = []
        self.messages: dict[tuple[str, str], Message] = {}
        self._channels: set[str] = set()
        self._rooms: dict[int, str] = {}
        self._files: dict[str, list[Response]] = {}
        self._file_infos: dict[str, Json] = {}
        self._scripts: dict[str, list[Union[Hold, Failure]]] = {}
        self._limited_until: dict[str, float] = {}
        self._serial = itertools.count(1)
        self._epoch = int(time.time())
        super().__init__(_SlackHandler, tls, host)
        self.origin = f"{'https' if tls else 'http'}://{host}:{self.port}"
        self.socket_origin = "ws" + self.origin.removeprefix("http")
        self.keys = {
            "base-url": f"{self.origin}/api",
            "bot-token": self.bot_token, "app-token": self.app_token,
        }

    # ---- People ----

    def user(self, n: int = 0) -> str:
        return f"U0PERSON{n}"

    def dm(self, n: int = 0) -> str:
        self._channels.add(f"D0DIRECT{n}")
        return f"D0DIRECT{n}"

    def channel(self, n: int = 0) -> str:
        self._channels.add(f"C0PUBLIC{n}")
        return f"C0PUBLIC{n}"

    def room(self, n: int = 0) -> str:
        """A thread in channel(n)."""
        if n not in self._rooms:
            self._rooms[n] = f"{self.channel(n)}:{self._add(self.channel(n), self.user(), 'Hi').ts}"
        return self._rooms[n]

    def write(
        self, chat: str, text: str, sender: Optional[str] = None, images: Iterable[bytes] = ()
    ) -> str:
        """`text` is what the person types; outside a DM, after a mention of the bot."""
        mention = "" if chat.startswith("D") else f"<@{self.bot_id}> "
        files = [self.file(image) for image in images]
        more = {"subtype": "file_share", "files": files} if files else {}
        events = self.compose(chat, mention + slack_rules.escape(text), sender, **more)
        for event in events:
            self.emit(event)
        return events[0]["ts"]

    def compose(self, chat: str, markup: str, sender: Optional[str] = None, **more: Any) -> list:
        """Stores a message, and returns its events unsent: `message`, then any `app_mention`."""
        sender = sender or self.user(int(chat[8:].partition(":")[0]) if chat[0] == "D" else 0)
        return self._events(self._add(chat, sender, markup), more)

    def emit(self, event: Json, is_lost: bool = False) -> Envelope:
        return self.sockets.send("events_api", {
            "type": "event_callback", "team_id": TEAM_ID, "api_app_id": APP_ID, "event": event,
            "event_id": f"Ev{next(self._serial):08}", "event_time": int(time.time()),
            "authorizations": [{"team_id": TEAM_ID, "user_id": self.bot_id, "is_bot": True}],
        }, is_lost)

    def redeliver(self) -> None:
        self.sockets.redeliver()

    def file(self, data: bytes, name: str = "picture.png", **more: Any) -> Json:
        """An entry of a message's `files`."""
        image = identify(base64.b64encode(data).decode())
        kind = image.media_type if image else "application/octet-stream"
        url = self.serve_file((200, data, {"content-type": kind}))
        return {
            "id": f"F{next(self._serial):08}", "name": name, "mimetype": kind, "size": len(data),
            "mode": "hosted", "is_external": False, "file_access": "visible",
            "url_private": url, "url_private_download": url, **more,
        }

    def shared_file(self, file: Json) -> Json:
        """What an event has of `file` in a channel that is shared through Slack Connect."""
        self._file_infos[file["id"]] = file
        return {"id": file["id"], "mode": "file_access", "file_access": "check_file_info",
                "created": 0, "timestamp": 0, "user": ""}

    def serve_file(self, *responses: Response) -> str:
        """A private address that gives each response in turn, and then always the last."""
        path = f"/files-pri/{TEAM_ID}-F{next(self._serial):08}/download/file"
        self._files[path] = list(responses)
        return self.origin + path

    # ---- What the bot has done ----

    def posted(self, chat: str) -> list[Message]:
        with self._changed:
            return [each for each in self.messages.values() if each.args and each.chat == chat]

    def posts(self, chat: str) -> list[str]:
        """Blocks are shown in place of the text. A zero-width space cannot be seen."""
        return [each.markdown.replace("\u200b", "") or slack_rules.as_read(each.text)
                for each in self.posted(chat)]

    def comes_true(self, condition: Callable[[], object], deadline: float = DEADLINE) -> bool:
        with self._changed:
            return bool(self._changed.wait_for(condition, deadline))

    def wait(self, condition: Callable[[], object], what: str) -> None:
        assert self.comes_true(condition), f"no {what}; {self.refusals}"

    def wait_posts(self, chat: str, count: int) -> list[str]:
        self.wait(lambda: len(self.posted(chat)) >= count, f"{count} posts in {chat}")
        return self.posts(chat)

    def wait_online(self, count: int = 1) -> None:
        self.wait(lambda: len(self.sockets.greeted) >= count, f"{count} sockets")

    def wait_acked(self, *envelopes: Envelope) -> None:
        """With none, all that have been sent."""
        waiting = envelopes or list(self.sockets.envelopes)
        self.wait(lambda: all(each.is_acked for each in waiting), "acknowledgement")

    # ---- Faults ----

    def hold_next(self, method: str, stored: bool) -> Hold:
        """Without `stored`, the call takes effect at its release, if the client still waits."""
        hold = Hold(stored)
        self.script(method, hold)
        return hold

    def hold_next_post(self, stored: bool) -> Hold:
        return self.hold_next("chat.postMessage", stored)

    def fail_next(self, method: str, error: str, status: int = 200, retry_after: int = 0,
                  stored: Optional[bool] = None) -> None:
        """A call that comes before `retry_after` seconds have passed is refused. Unless `stored`
        says otherwise, the call takes effect if Slack allows that for `error`."""
        headers = {"retry-after": str(retry_after)} if retry_after else {}
        stored = error in AFTER_EFFECT if stored is None else stored
        self.script(method, Failure(_failure(error, status, headers), stored))

    def block_next(self, method: str, status: int, stored: bool = False) -> None:
        """What a proxy or a CDN in front of Slack would answer."""
        self.script(method, Failure((status, b"<html>Blocked</html>", {}), stored))

    def script(self, method: str, step: Union[Hold, Failure]) -> None:
        self._scripts.setdefault(method, []).append(step)

    # ---- For the handler ----

    def call(self, method: str, headers: Headers, raw: bytes, is_gone: Callable) -> Response:
        with self._changed:
            self.calls.append(method)
            self._changed.notify_all()
            if time.monotonic() < self._limited_until.get(method, 0):
                self.refusals.append(Refusal(f"{method}: ratelimited", 429))
                return _failure("ratelimited", 429, {"retry-after": "1"})
            script = self._scripts[method].pop(0) if self._scripts.get(method) else None
            if isinstance(script, Failure):
                if script.stored:
                    self._answer(method, headers, raw)
                if not script.response:
                    raise ConnectionResetError
                pause = int(script.response[2].get("retry-after", 0))
                self._limited_until[method] = time.monotonic() + pause - ROUND_TRIP
                return script.response
        if script and not script.stored:
            script.stay()
            if is_gone():
                raise ConnectionResetError
        response = self._answer(method, headers, raw)
        if script and script.stored:
            script.stay()
        return response

    def get(self, path: str, headers: Headers) -> Response:
        with self._changed:
            self.gets.append((path, headers))
            self._changed.notify_all()
            if path.startswith("/?redir="):
                return 200, LOGIN_PAGE, {"content-type": "text/html; charset=utf-8"}
            may_read = "files:read" in self.scopes and self.bot_token not in self.revoked
            if not may_read or headers.get("authorization") != f"Bearer {self.bot_token}":
                return 302, b"", {"location": f"{self.origin}/?redir={path}"}
            responses = self._files.get(path, [(404, b"", {})])
            return responses.pop(0) if len(responses) > 1 else responses[0]

    def _answer(self, method: str, headers: Headers, raw: bytes) -> Response:
        with self._changed:
            self._changed.notify_all()
            try:
                demand(method in METHOD_SCOPES, "unknown_method")
                args = slack_rules.arguments(headers, raw)
                if method in FORM_ONLY and "json" in headers.get("content-type", ""):
                    args = {}
                args["token"] = self._authorize(method, headers, args)
                result = getattr(self, "_" + method.replace(".", "_").lower())(args)
            except Refusal as refusal:
                if refusal.message not in HARMLESS:
                    self.refusals.append(Refusal(f"{method}: {refusal.message}"))
                is_scope = refusal.message == "missing_scope"
                more = {"needed": METHOD_SCOPES[method], "provided": self._granted()}
                return _failure(refusal.message, 200, {}, **(more if is_scope else {}))
            body = json.dumps({"ok": True, **result}).replace("/", "\\/").encode()
            return 200, body, {"x-oauth-scopes": self._granted()}

    def _granted(self) -> str:
        return ",".join(sorted(self.scopes - {"connections:write"}))

    def _authorize(self, method: str, headers: Headers, args: Json) -> str:
        is_apps = method == "apps.connections.open"
        token = slack_rules.token_of(headers, args, is_apps)
        demand(token not in self.revoked, "token_revoked")
        demand(token in self.tokens, "invalid_auth")
        demand((token == self.app_token) == is_apps, "not_allowed_token_type")
        demand(METHOD_SCOPES[method] in self.scopes | {None}, "missing_scope")
        return token

    def _auth_test(self, args: Json) -> Json:
        team = {"url": f"{self.origin}/", "team": "Tightbeam", "team_id": TEAM_ID}
        if args["token"] == self.user_token:
            return team | {"user_id": self.user()}
        return team | {"user_id": self.bot_id, "bot_id": "B" + self.bot_id[1:]}

    def _apps_connections_open(self, args: Json) -> Json:
        ticket = self.sockets.new_ticket()
        return {"url": f"{self.socket_origin}/link/?ticket={ticket}&app_id={APP_ID}"}

    def _channel_of(self, args: Json) -> str:
        demand(isinstance(args.get("channel"), str), "invalid_arguments")
        demand(args["channel"] in self._channels, "channel_not_found")
        demand(args["channel"] not in self.left, "not_in_channel")
        return args["channel"]

    def _chat_postmessage(self, args: Json) -> Json:
        chat, text = self._channel_of(args), args.get("text")
        demand(chat not in self.closed, self.closed.get(chat, ""))
        demand(isinstance(text, str) and text.strip(), "no_text")
        demand(len(text.encode("utf-16-le")) // 2 <= slack_rules.TEXT_MAX, "msg_too_long")
        slack_rules.markdown_of(args)
        if "thread_ts" in args:
            parent = self.messages.get((chat, args["thread_ts"]))
            demand(parent and not parent.thread_ts, "invalid_thread_ts")
            chat += f":{parent.ts}"
        message = self._add(chat, self.bot_id, text)
        message.args = args
        self.pings += slack_rules.pings(args)
        events = self._events(message, {})
        for event in events:
            self.emit(event)
        return {"channel": message.channel, "ts": message.ts, "message": {"text": text}}

    def _files_info(self, args: Json) -> Json:
        demand("file" in args, "invalid_arguments")
        demand(args["file"] in self._file_infos, "file_not_found")
        return {"file": self._file_infos[args["file"]]}

    def _reactions_of(self, args: Json) -> set[str]:
        message = self.messages.get((self._channel_of(args), args.get("timestamp")))
        demand(message, "message_not_found")
        demand(isinstance(args.get("name"), str) and args["name"].isidentifier(), "invalid_name")
        return message.reactions

    def _reactions_add(self, args: Json) -> Json:
        reactions = self._reactions_of(args)
        demand(args["name"] not in reactions, "already_reacted")
        reactions.add(args["name"])
        return {}

    def _reactions_remove(self, args: Json) -> Json:
        reactions = self._reactions_of(args)
        demand(args["name"] in reactions, "no_reaction")
        reactions.remove(args["name"])
        return {}

    def _add(self, chat: str, user: str, text: str) -> Message:
        channel, _, thread_ts = chat.partition(":")
        with self._changed:
            # The zeros at its end are lost by a client that takes it for a number.
            ts = f"{self._epoch + next(self._serial)}.000100"
            self.messages[channel, ts] = Message(channel, ts, user, text, thread_ts or None)
            return self.messages[channel, ts]

    def _events(self, message: Message, more: Json) -> list[Json]:
        event = {
            "user": message.user, "ts": message.ts, "text": message.text, "team": TEAM_ID,
            "channel": message.channel, "event_ts": message.ts,
        }
        if message.user in (self.bot_id, self.other_bot_id):
            bot, app = "B" + message.user[1:], "A" + message.user[1:]
            profile = {"id": bot, "app_id": app, "user_id": message.user}
            event |= {"bot_id": bot, "app_id": app, "bot_profile": profile}
        elif "bot_id" not in more:
            event["client_msg_id"] = str(uuid.uuid4())
        if message.thread_ts:
            event["thread_ts"] = message.thread_ts
        event |= more
        is_dm = message.channel.startswith("D")
        events = []
        if ("im:history" if is_dm else "channels:history") in self.scopes:
            events.append({"type": "message", "channel_type": "im" if is_dm else "channel"} | event)
        if not is_dm and f"<@{self.bot_id}" in message.text and "app_mentions:read" in self.scopes:
            events.append(event | {"type": "app_mention"})
        return events


def _failure(error: str, status: int, headers: Headers, **more: Any) -> Response:
    return status, json.dumps({"ok": False, "error": error, **more}).encode(), headers


class _SlackHandler(Handler):
    server: Any  # The FakeSlack.

    def do_POST(self) -> None:
        headers, raw = self.read_request()
        method = self.path.removeprefix("/api/")
        self.send_whole(*self.server.call(method, headers, raw, self._is_gone))

    def do_GET(self) -> None:
        headers, _ = self.read_request()
        url = urlsplit(self.path)
        if url.path != "/link/":
            self.send_whole(*self.server.get(self.path, headers))
            return
        try:
            self.server.sockets.serve(self, parse_qs(url.query).get("ticket", [""])[0])
        except Refusal as refusal:
            self.server.refusals.append(refusal)
            if refusal.status == 401:
                self.send_whole(refusal.status, b"", {})

    def _is_gone(self) -> bool:
        """A client that waits for its answer sends nothing."""
        return bool(select.select([self.connection], [], [], 0)[0])
