"""The fake Discord refuses what Discord refuses, so that a test against it can fail."""

import contextlib
import json

import pytest

from fakes.discord import GATEWAY, HISTORY, POST, Call, FakeDiscord
from fakes.discord_gateway import RESUME_PATH, Link

PROPERTIES = {"os": "linux", "browser": "b", "device": "d"}


@pytest.fixture
def discord():
    with contextlib.closing(FakeDiscord()) as fake:
        yield fake


def call(discord, route, body=None, query=None, **changes):
    headers = {"authorization": f"Bot {discord.token}", "user-agent": "DiscordBot (url, 1)",
               "content-type": "application/json"}
    headers |= {name.replace("_", "-"): value for name, value in changes.items()}
    raw = json.dumps(body).encode()
    return discord.answer(Call(route, discord.dm(), query or {}, headers, raw))


class ScriptedSocket:
    """Gives the gateway these frames, and keeps its answers."""

    client_code = None

    def __init__(self, frames):
        self.frames, self.sent, self.code = frames, [], None

    def messages(self, idle):
        return (frame and json.dumps(frame) for frame in self.frames)

    def send(self, text, is_last):
        self.sent.append(json.loads(text))

    def close(self, code, reason):
        self.code = self.code or code

    def drop(self):
        self.frames = []


def connect(discord, *frames, path=""):
    socket = ScriptedSocket(frames)
    Link(discord, socket, path, {"v": "10", "encoding": "json"}).serve()
    return socket


def identify(discord, **changes):
    data = {"token": discord.token, "intents": 4096, "properties": PROPERTIES}
    return {"op": 2, "d": data | changes}


def test_headers(discord):
    assert call(discord, GATEWAY)[0] == 200
    assert call(discord, GATEWAY, authorization=discord.token)[0] == 401
    assert call(discord, GATEWAY, user_agent="curl/8")[0] == 403


@pytest.mark.parametrize("body, code", [
    ({"content": " \n"}, 50006), ({"content": "a" * 1999 + "🟥"}, 50035),
    ({"content": "a", "nonce": "n" * 26}, 50035), ({"content": "\ud83d"}, 50109),
    ({"content": "a", "message_reference": {"message_id": "1"}}, 50035),
])
def test_a_bad_post(discord, body, code):
    status, answer, _ = call(discord, POST, body)
    assert (status, answer["code"], len(discord.refusals)) == (400, code, 1)


def test_nonces_pings_order_and_the_bucket(discord):
    discord.bucket_size, discord.bucket_window = 3, 600
    for enforce in (True, True, False):
        body = {"content": f"@here {enforce}", "nonce": "n", "enforce_nonce": enforce}
        status, _, headers = call(discord, POST, body)
    assert (status, headers["x-ratelimit-remaining"]) == (200, "0")
    assert call(discord, POST, body)[0] == 429 and len(discord.refusals) == 1
    assert discord.pings == ["@here"] * 2
    page = call(discord, HISTORY, query={"after": "0"})[1]
    assert [each["content"] for each in page] == ["@here False", "@here True"]


@pytest.mark.parametrize("changes, code", [
    ({}, None), ({"token": "wrong"}, 4004), ({"intents": 1 << 15}, 4014),
    ({"intents": 1 << 30}, 4013), ({"properties": {}}, 4002), ({"padding": "x" * 4096}, 4002),
])
def test_an_identify(discord, changes, code):
    assert connect(discord, identify(discord, **changes)).code == code


def test_silence_a_flood_and_too_many_identifies(discord):
    assert connect(discord, None).code == 4009
    assert connect(discord, *[{"op": 1, "d": None}] * 125).code == 4008
    assert connect(discord, identify(discord), identify(discord)).code == 4005
    assert connect(discord, identify(discord)).sent[-1]["op"] == 9
    discord.starts_left = 0
    assert connect(discord, identify(discord)).code == 4004 and discord.token is None


def test_a_resume_replays_at_its_own_url_only(discord):
    session = connect(discord, identify(discord)).sent[-1]["d"]["session_id"]
    discord.write(discord.dm(), "missed")

    def resume(path, **changes):
        data = {"token": discord.token, "session_id": session, "seq": 1} | changes
        return connect(discord, {"op": 6, "d": data}, path=path)

    assert resume("").code == 4009
    assert resume(RESUME_PATH, session_id="unknown").sent[-1]["op"] == 9
    assert [each["t"] for each in resume(RESUME_PATH).sent[1:]] == ["MESSAGE_CREATE", "RESUMED"]
    assert resume(RESUME_PATH, seq=9).code == 4007
