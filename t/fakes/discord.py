"""A fake Discord with one bot and one server: its chats, its REST API and its attachments."""

import dataclasses
import json
import math
import re
import secrets
import select
import ssl
import threading
import time
from typing import Any, Callable, Optional, Sequence, Union
from urllib.parse import parse_qsl, urlsplit

from . import DEADLINE
from . import discord_rules as rules
from .discord_gateway import RESUME_PATH, Link, Session
from .listener import Handler, Listener
from .refusal import Headers, Json, Refusal, require
from .websocket import WebSocket

API = "/api/v10"
EPOCH_MS = 1420070400000
TEXT, DM, THREAD = 0, 1, 11  # Types of channel.
GLOBAL_PER_SECOND = 50
Answer = tuple[int, Any, Headers]  # The body is bytes, JSON, or None.


@dataclasses.dataclass
class Call:
    route: str  # Such as "POST /channels/ID/messages".
    chat: Optional[str]
    query: dict[str, str]
    headers: Headers
    raw: bytes
    time: float = dataclasses.field(default_factory=time.monotonic)
    status: Optional[int] = None


class Hold:
    def __init__(self, route: str, stored: bool) -> None:
        self.route, self.stored = route, stored
        self._arrived, self._released = threading.Event(), threading.Event()

    def wait_arrived(self) -> None:
        assert self._arrived.wait(DEADLINE), f"no {self.route} came"

    def release(self) -> None:
        self._released.set()

    def block(self) -> None:
        self._arrived.set()
        self._released.wait()


class Denial(Refusal):
    """A refusal that a correct client cannot foresee, and so is not counted against it."""


GATEWAY, CHANNEL = "GET /gateway/bot", "GET /channels/ID"
HISTORY, POST = "GET /channels/ID/messages", "POST /channels/ID/messages"
TYPING = "POST /channels/ID/typing"


class FakeDiscord(Listener):
    name = "discord"

    def __init__(self, tls: Optional[ssl.SSLContext] = None) -> None:
        self.changed = threading.Condition()  # Guards all of the state.
        self.refusals: list[Refusal] = []  # A test that expects one takes it out.
        self.tokens: list[str] = []  # All that ever were valid.
        self.token: Optional[str] = None
        self.calls: list[Call] = []
        self.downloads: list[Headers] = []  # Of each request for an attachment.
        self.pings: list[str] = []
        self.links: list[Link] = []
        self.sessions: dict[str, Session] = {}
        self.greetings: list[str] = []  # "identify" or "resume", accepted or not.
        self.identify_times: list[float] = []
        self.times_online = 0

        # What a test may set. Times are in seconds.
        self.heartbeat_interval = 41.25
        self.identify_gap = 5.0  # An earlier one gets op 9. Use 0 where a Job is replaced at once.
        self.starts_left, self.starts_reset_after = 1000, 86400.0
        self.enabled_intents = 0  # The privileged ones.
        self.identify_closes: list[int] = []  # The close codes that answer the next ones.
        self.resume_closes: list[int] = []
        self.bucket_size, self.bucket_window = 5, 0.2
        self.hidden: set[str] = set()  # Chats without View Channel,
        self.read_only: set[str] = set()  # without Send Messages,
        self.no_history: set[str] = set()  # and without Read Message History.

        self._last_id = 0
        self._ids: dict[Any, str] = {}
        self._chats: dict[str, Json] = {}
        self._messages: dict[str, list[Json]] = {}
        self._nonces: dict[str, Json] = {}
        self._files: dict[str, Answer] = {}
        self._holds: list[Hold] = []
        self._faults: list[tuple[str, Callable[[Call], Answer]]] = []
        self._buckets: dict[Any, tuple[int, float]] = {}  # What is left, and until when.
        self._global_until = 0.0
        self.bot_id, self.other_bot_id = self._id("bot"), self._id("other bot")
        self.guild_id, self.bot_role_id = self._id("guild"), self._id("role")
        self.rotate_token()
        super().__init__(_DiscordHandler, tls)
        self.origin = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}"
        self.base_url = self.origin + API
        self.gateway_url = self.origin.replace("http", "ws")
        self.resume_url = self.gateway_url + RESUME_PATH

    def close(self) -> None:
        super().close()
        for hold in self._holds:
            hold.release()

    @property
    def keys(self) -> dict[str, str]:
        return {"bot-token": self.tokens[-1], "base-url": self.base_url}

    def rotate_token(self) -> str:
        """Reset Token in the portal: the old one stops working, and its connections are closed."""
        with self.changed:
            self.token = ".".join(secrets.token_urlsafe(size) for size in (18, 4, 28))
            self.tokens.append(self.token)
            for link in self.links:
                link.close(4004, "Authentication failed")
            return self.token

    # ---- Waiting ----

    def wait(self, condition: Callable[[], Any], what: str = "the condition") -> Any:
        with self.changed:
            result = self.changed.wait_for(condition, DEADLINE)
        assert result, f"Discord waited in vain for {what}; it refused {self.refusals}"
        return result

    def wait_online(self, count: int = 1) -> Link:
        self.wait(lambda: self.times_online >= count, f"READY or RESUMED number {count}")
        return self.links[-1]

    def wait_posts(self, chat: str, count: int) -> list[str]:
        self.wait(lambda: len(self.posts(chat)) >= count, f"post number {count}")
        return self.posts(chat)

    def wait_calls(self, route: str, count: int = 1) -> list[Call]:
        self.wait(lambda: len(self.answered(route)) >= count, f"{route} number {count}")
        return self.answered(route)

    def answered(self, route: str) -> list[Call]:
        return [call for call in self.calls if call.route == route and call.status]

    # ---- People and chats ----

    def _new_id(self) -> str:
        self._last_id = max(self._last_id + 1, time.time_ns() // 10**6 - EPOCH_MS << 22)
        return str(self._last_id)

    def _id(self, key: Any) -> str:
        with self.changed:
            return self._ids.get(key) or self._ids.setdefault(key, self._new_id())

    def _chat(self, key: Any, **fields: Any) -> str:
        chat = self._id(key)
        self._chats.setdefault(chat, {"id": chat, **fields})
        self._messages.setdefault(chat, [])
        return chat

    def user(self, n: int = 0) -> str:
        return self._id(("user", n))

    def dm(self, n: int = 0) -> str:
        return self._chat(("dm", n), type=DM, recipients=[self.author(self.user(n))])

    def room(self, n: int = 0) -> str:
        return self._chat(("room", n), type=TEXT, guild_id=self.guild_id, name=f"room-{n}")

    def thread(self, room: str, n: int = 0) -> str:
        return self._chat((room, n), type=THREAD, guild_id=self.guild_id, parent_id=room, name="t")

    def author(self, user: str) -> Json:
        person = {"id": user, "username": f"user{user[-4:]}", "discriminator": "0", "avatar": None}
        is_bot = user in (self.bot_id, self.other_bot_id)
        return person | ({"bot": True} if is_bot else {"global_name": f"User {user[-4:]}"})

    def guild(self) -> Json:
        rooms = [chat for chat in self._chats.values() if chat["type"] == TEXT]
        return {"id": self.guild_id, "name": "server", "channels": rooms, "roles": []}

    # ---- Messages ----

    def attachment(self, data: bytes, content_type: str = "image/png",
                   answer: Optional[Answer] = None) -> Json:
        """`answer` is what its URL gives, if not the data."""
        number = self._new_id()
        path = f"/attachments/{number}/file"
        self._files[path] = answer or (200, data, {"content-type": content_type})
        url = f"{self.origin}{path}?ex=1&is=2&hm={secrets.token_hex(8)}&"
        return {"id": number, "filename": "file", "size": len(data), "url": url, "proxy_url": url,
                "content_type": content_type}

    def write(self, chat: str, text: str, sender: Optional[str] = None,
              images: Sequence[Union[bytes, Json]] = (), mention: bool = True,
              **fields: Any) -> str:
        """An image is its bytes, or what attachment() gave. `fields` go into the message."""
        with self.changed:
            people = self._chats[chat].get("recipients")
            if mention and not people:
                text = f"<@{self.bot_id}> {text}"
            files = [self.attachment(each) if isinstance(each, bytes) else each for each in images]
            sender = sender or (people[0]["id"] if people else self.user())
            return self._store(chat, text, sender, attachments=files, **fields)["id"]

    def write_reply(self, chat: str, text: str, to: str, ping: bool = True) -> str:
        with self.changed:
            fields = self._reply_fields(chat, to)
            mentions = [fields["referenced_message"]["author"]] if ping else []
            return self.write(chat, text, mention=False, mentions=mentions, **fields)

    def delete(self, chat: str, message: str) -> None:
        with self.changed:
            self._messages[chat] = [each for each in self._messages[chat] if each["id"] != message]

    def redeliver(self) -> None:
        """Discord sends nothing again of its own accord."""

    def posted(self, chat: str) -> list[Json]:
        """The messages that came through the API."""
        return [each for each in self._messages[chat] if "nonce" in each]

    def posts(self, chat: str) -> list[str]:
        return [each["content"] for each in self.posted(chat)]

    def _reply_fields(self, chat: str, to: str) -> Json:
        for each in self._messages[chat]:
            if each["id"] == to:
                reference = {"type": 0, "message_id": to, "channel_id": chat}
                return {"type": 19, "message_reference": reference, "referenced_message": each}
        return {}

    def _store(self, chat: str, text: str, sender: str, **fields: Any) -> Json:
        message = {
            "id": self._new_id(), "channel_id": chat, "type": 0, "author": self.author(sender),
            "content": text.strip(), "attachments": [], "embeds": [], "mention_everyone": False,
            "mentions": [self.author(each) for each in re.findall(r"<@!?(\d+)>", text)],
            "mention_roles": re.findall(r"<@&(\d+)>", text), "edited_timestamp": None,
            "timestamp": time.strftime("%Y-%m-%dT%H:%M:%S+00:00", time.gmtime()),
            "pinned": False, "tts": False, **fields,
        }
        self._messages[chat].append(message)
        # Only the event says which server it is in. The REST API does not.
        guild = self._chats[chat].get("guild_id")
        extra = {"channel_type": self._chats[chat]["type"]} | ({"guild_id": guild} if guild else {})
        needed = rules.GUILD_MESSAGES if guild else rules.DIRECT_MESSAGES
        for session in self.sessions.values():
            if session.intents & needed and chat not in self.hidden:
                session.dispatch("MESSAGE_CREATE", self._shown(message, session.intents) | extra)
        self.changed.notify_all()
        return message

    def _shown(self, message: Json, intents: int) -> Json:
        people = [each["id"] for each in (message["author"], *message["mentions"])]
        is_direct = self._chats[message["channel_id"]]["type"] == DM
        if is_direct or self.bot_id in people or intents & rules.MESSAGE_CONTENT:
            return message
        return message | {"content": "", "attachments": []}

    # ---- Faults ----

    def hold_next(self, route: str, stored: bool = True) -> Hold:
        """With `stored` the call takes effect, and only its answer is held. Without, it takes
        effect on release, unless the client has gone."""
        hold = Hold(route, stored)
        self._holds.append(hold)
        return hold

    def hold_next_post(self, stored: bool) -> Hold:
        return self.hold_next(POST, stored)

    def fail_next(self, route: str, status: int, body: Any = None, stored: bool = False) -> None:
        """With `stored` the call takes effect all the same."""
        def fail(call: Call) -> Answer:
            if stored:
                self._route(call)
            return status, body, {}
        self._faults.append((route, fail))

    def limit_next(self, route: str, seconds: float, is_global: bool = False) -> None:
        """A 429, which stands for that long."""
        def begin(call: Call) -> Answer:
            if is_global:
                self._global_until = call.time + seconds
            else:
                self._buckets[route, call.chat] = (0, call.time + seconds)
            return _too_many(seconds, is_global)
        self._faults.append((route, begin))

    # ---- For the handler ----

    def take_hold(self, route: str) -> Optional[Hold]:
        with self.changed:
            for hold in self._holds:
                if hold.route == route:
                    hold.route += " (taken)"
                    return hold
        return None

    def download(self, path: str, headers: Headers) -> Answer:
        self.downloads.append(headers)
        return self._files.get(path, (404, b"This content is no longer available.", {}))

    def answer(self, call: Call) -> Answer:
        with self.changed:
            self.calls.append(call)
            limits: dict[str, str] = {}
            try:
                rules.check_headers(call.headers, self.token)
                status, body, headers = self._limit(call, limits) or self._route(call)
            except Refusal as refusal:
                if not isinstance(refusal, Denial):
                    self.refusals.append(refusal)
                status, headers = refusal.status, {}
                body = {"message": refusal.message, "code": int(refusal.code or 0)}
            call.status = status
            self.changed.notify_all()
            return status, body, limits | dict(headers)

    def _limit(self, call: Call, headers: dict[str, str]) -> Optional[Answer]:
        now = call.time = time.monotonic()
        if sum(now - each.time < 1 and each.status != 429 for each in self.calls) > \
                GLOBAL_PER_SECOND and now >= self._global_until:
            self._global_until = now + 1
        if now < self._global_until:
            return _too_many(self._global_until - now, True)
        left, until = self._buckets.get((call.route, call.chat), (0, 0.0))
        if now >= until:
            left, until = self.bucket_size, now + self.bucket_window
        if left == 0:
            self.refusals.append(Refusal(f"{call.route} came before its limit was reset", 429))
            return _too_many(until - now, False)
        for fault in self._faults:
            if fault[0] == call.route:
                self._faults.remove(fault)
                return fault[1](call)
        self._buckets[call.route, call.chat] = (left - 1, until)
        headers.update({
            "x-ratelimit-limit": str(self.bucket_size), "x-ratelimit-remaining": str(left - 1),
            "x-ratelimit-reset": f"{time.time() + until - now:.3f}",
            "x-ratelimit-reset-after": str(_rounded_up(until - now)),
            "x-ratelimit-bucket": call.route.encode().hex(),
        })
        return None

    def _route(self, call: Call) -> Answer:
        require(call.route in (GATEWAY, CHANNEL, HISTORY, POST, TYPING), "404: Not Found", 404)
        if call.route == GATEWAY:
            return 200, {"url": self.gateway_url, "shards": 1, "session_start_limit": {
                "total": 1000, "remaining": self.starts_left, "max_concurrency": 1,
                "reset_after": round(self.starts_reset_after * 1000),
            }}, {}
        chat = call.chat
        if chat not in self._chats:
            raise Denial("Unknown Channel", 404, "10003")
        if chat in self.hidden:
            raise Denial("Missing Access", 403, "50001")
        messages = self._messages[chat]
        if call.route == CHANNEL:
            last = messages[-1]["id"] if messages else None
            return 200, self._chats[chat] | {"last_message_id": last}, {}
        if call.route == HISTORY:
            found = rules.page([] if chat in self.no_history else messages, call.query)
            return 200, [self._shown(each, self.enabled_intents) for each in found], {}
        if chat in self.read_only:
            raise Denial("Missing Permissions", 403, "50013")
        if call.route == TYPING:
            require("content-length" in call.headers, "Length Required", 411)
            return 204, None, {}
        return 200, self._post(chat, rules.check_post(call.headers, call.raw)), {}

    def _post(self, chat: str, body: Json) -> Json:
        nonce, reference, fields = str(body.get("nonce", "")), body.get("message_reference"), {}
        if nonce and body.get("enforce_nonce") and nonce in self._nonces:
            return self._nonces[nonce]
        if reference:
            if chat in self.no_history:
                raise Denial("Cannot reply without permission to read message history", 400,
                             "160002")
            fields = self._reply_fields(chat, str(reference["message_id"]))
            require(fields or reference.get("fail_if_not_exists") is False,
                    "Invalid Form Body: Unknown message", 400, "50035")
        replied_to = fields["referenced_message"]["author"]["id"] if fields else None
        self.pings += rules.pings(body, replied_to)
        self._nonces[nonce] = self._store(chat, body["content"], self.bot_id, nonce=nonce, **fields)
        return self._nonces[nonce]


def _rounded_up(seconds: float) -> float:
    return math.ceil(seconds * 1000) / 1000


def _too_many(seconds: float, is_global: bool) -> Answer:
    body = {"message": "You are being rate limited.", "retry_after": _rounded_up(seconds),
            "global": is_global}
    scope = {"x-ratelimit-global": "true", "x-ratelimit-scope": "global"} if is_global else {
        "x-ratelimit-scope": "user", "x-ratelimit-remaining": "0",
        "x-ratelimit-reset-after": str(body["retry_after"]),
    }
    return 429, body, {"retry-after": str(math.ceil(seconds)), **scope}


class _DiscordHandler(Handler):
    server: Any  # The FakeDiscord.

    def do_GET(self) -> None:
        headers, raw = self.read_request()
        url = urlsplit(self.path)
        query = dict(parse_qsl(url.query, keep_blank_values=True))
        if "upgrade" in headers:
            self._upgrade(url.path.rstrip("/"), query)
        elif not url.path.startswith("/api"):
            self._send(*self.server.download(url.path, headers))
        else:
            path = url.path.removeprefix(API)
            chat = re.match(r"/channels/(\d+)", path)
            route = f"{self.command} {path.replace(chat[1], 'ID', 1) if chat else path}"
            self._call(Call(route, chat and chat[1], query, headers, raw))

    do_POST = do_GET

    def _upgrade(self, path: str, query: dict[str, str]) -> None:
        try:
            Link(self.server, WebSocket(self), path, query).serve()
        except Refusal as refusal:
            self.server.refusals.append(refusal)

    def _call(self, call: Call) -> None:
        hold = self.server.take_hold(call.route)
        if hold and not hold.stored:
            hold.block()
            # A client that waits for its answer sends nothing, so this is its hang-up.
            if select.select([self.connection], [], [], 0)[0]:
                raise ConnectionResetError
        answer = self.server.answer(call)
        if hold:
            hold.block()
        self._send(*answer)

    def _send(self, status: int, body: Any, headers: Headers) -> None:
        if status == 204:
            self.send_head(status, headers)
        else:
            data = body if isinstance(body, bytes) else json.dumps(body).encode()
            self.send_whole(status, data, headers)
