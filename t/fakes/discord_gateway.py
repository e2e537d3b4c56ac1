"""The fake Discord's gateway: one connection, and the sessions that outlive connections."""

import json
import secrets
import time
from typing import Any, Optional

from . import discord_rules as rules
from .refusal import Json, Refusal, require
from .websocket import WebSocket

HEARTBEAT_GRACE = 5.0  # Seconds, for a client on a busy machine.
RESUME_PATH = "/resume"


class Session:
    def __init__(self, intents: int, link: "Link") -> None:
        self.id = secrets.token_hex(16)
        self.intents = intents
        self.link = link  # The latest, which may have ended.
        self.frames: list[Json] = []

    def dispatch(self, name: str, data: Any) -> None:
        self.frames.append({"t": name, "s": len(self.frames) + 1, "op": 0, "d": data})
        self.link.send_frame(self.frames[-1])


class Link:
    """One connection. Its frames are handled under the lock of the FakeDiscord."""

    def __init__(self, discord: Any, socket: WebSocket, path: str, query: dict[str, str]) -> None:
        self.discord, self.socket, self.path, self.query = discord, socket, path, query
        self.session: Optional[Session] = None
        self.beats: list[Optional[int]] = []
        self.acknowledges = True  # Whether a heartbeat gets its ACK.
        self.fragment_size: Optional[int] = None
        self._is_closing = False
        self._times: list[float] = []
        self._last_beat = time.monotonic()

    def send(self, op: int, data: Any = None) -> None:
        self.send_frame({"t": None, "s": None, "op": op, "d": data})

    def send_frame(self, frame: Json) -> None:
        text = json.dumps(frame, ensure_ascii=False)
        size = self.fragment_size or len(text)
        for start in range(0, len(text), size):
            if start:
                self.socket.ping()  # A control frame may come between fragments.
            self.socket.send(text[start:start + size], start + size >= len(text))

    def close(self, code: int, reason: str = "") -> None:
        if code in (4003, 4004, 4007, 4009):
            self._end_session()
        self._is_closing = True
        self.socket.close(code, reason)

    def invalidate(self, may_resume: bool = False) -> None:
        if not may_resume:
            self._end_session()
        self.send(9, may_resume)

    def serve(self) -> None:
        interval = self.discord.heartbeat_interval
        self._guarded(self._greet, interval)
        for text in self.socket.messages(idle=interval + HEARTBEAT_GRACE):
            self._guarded(self._take, text, interval)
        with self.discord.changed:
            if self.socket.client_code in (1000, 1001) and not self._is_closing:
                self._end_session()
            self.discord.changed.notify_all()

    def _guarded(self, step: Any, *arguments: Any) -> None:
        with self.discord.changed:
            try:
                step(*arguments)
            except Refusal as refusal:
                self.discord.refusals.append(refusal)
                self.close(refusal.status, refusal.message)
            self.discord.changed.notify_all()

    def _end_session(self) -> None:
        if self.session:
            self.discord.sessions.pop(self.session.id, None)
        self.session = None

    def _greet(self, interval: float) -> None:
        self.discord.links.append(self)
        require(self.query.get("v") == "10", "Invalid API version", 4012)
        require(self.query.get("encoding") == "json", "Error while decoding payload", 4002)
        self.send(10, {"heartbeat_interval": round(interval * 1000)})

    def _take(self, text: Optional[str], interval: float) -> None:
        now = time.monotonic()
        is_in_time = text is not None and now - self._last_beat < interval + HEARTBEAT_GRACE
        require(is_in_time, "Session timed out", 4009)
        self._times = [each for each in self._times if now - each < 60] + [now]
        # A test that shortens the heartbeat interval is not held to the rate that follows.
        require(len(self._times) <= 120 + 60 / interval, "Rate limited", 4008)
        op, data = rules.check_frame(text)
        if op == 1:
            self._last_beat = now
            self.beats.append(data)
            if self.acknowledges:
                self.send(11)
        elif op in (2, 6):
            require(not self.session, "Already authenticated", 4005)
            self.discord.greetings.append("identify" if op == 2 else "resume")
            token = self.discord.token
            require(token and data.get("token") == token, "Authentication failed", 4004)
            (self._identify if op == 2 else self._resume)(data)
        else:
            require(self.session, "Not authenticated", 4003)

    def _identify(self, data: Json) -> None:
        discord, now = self.discord, time.monotonic()
        intents = rules.check_identify(data, discord.enabled_intents)
        if discord.starts_left <= 0:
            discord.token = None
            raise Refusal("the identify limit was passed, so the token is reset", 4004)
        if discord.identify_times and now - discord.identify_times[-1] < discord.identify_gap:
            self.invalidate()
            return
        discord.identify_times.append(now)
        discord.starts_left -= 1
        if discord.identify_closes:
            self.close(discord.identify_closes.pop(0))
            return
        self.session = Session(intents, self)
        discord.sessions[self.session.id] = self.session
        self.session.dispatch("READY", {
            "v": 10, "user": discord.author(discord.bot_id), "session_id": self.session.id,
            "guilds": [{"id": discord.guild_id, "unavailable": True}],
            "resume_gateway_url": discord.resume_url, "private_channels": [],
            "application": {"id": discord.bot_id, "flags": 0},
        })
        if intents & rules.GUILDS:
            self.session.dispatch("GUILD_CREATE", discord.guild())
        discord.times_online += 1

    def _resume(self, data: Json) -> None:
        discord, seen = self.discord, data.get("seq")
        require(self.path == RESUME_PATH, "a resume that is not at resume_gateway_url", 4009)
        if discord.resume_closes:
            self.close(discord.resume_closes.pop(0))
            return
        self.session = session = discord.sessions.get(data.get("session_id"))
        if not session:
            self.invalidate()
            return
        require(type(seen) is int and 0 < seen <= len(session.frames), "Invalid seq", 4007)
        session.link.session = None
        session.link.socket.drop()
        session.link = self
        for frame in session.frames[seen:]:
            self.send_frame(frame)
        session.dispatch("RESUMED", {})
        discord.times_online += 1
