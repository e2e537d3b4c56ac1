"""What Discord demands of a bot's requests and gateway frames."""

import json
import re
from typing import Any, Optional

from .refusal import Headers, Json, Refusal, parse_body, require

GUILDS, GUILD_MESSAGES, DIRECT_MESSAGES, MESSAGE_CONTENT = 1, 1 << 9, 1 << 12, 1 << 15
PRIVILEGED = 1 << 1 | 1 << 8 | MESSAGE_CONTENT
KNOWN_INTENTS = (1 << 17) - 1 | 3 << 20 | 3 << 24
CONTENT_MAX = 2000  # Discord names no unit. UTF-16 is the strictest reading.
FRAME_MAX = 4096
MENTION = re.compile(r"@(everyone|here)|<@([!&]?)(\d+)>")


def length(text: str) -> int:
    return len(text.encode("utf-16-le")) // 2


def check_headers(headers: Headers, token: Optional[str]) -> None:
    agent = re.match(r"DiscordBot \(\S+, \S+\)", headers.get("user-agent", ""))
    require(agent, "the User-Agent is not that of a bot", 403, "40333")
    require(token and headers.get("authorization") == f"Bot {token}", "401: Unauthorized", 401)


def _form(holds: Any, name: str) -> None:
    require(holds, f"Invalid Form Body: {name}", 400, "50035")


def check_post(headers: Headers, raw: bytes) -> Json:
    try:
        body = parse_body(headers, raw, "The request body contains invalid JSON")
    except Refusal as refusal:
        raise Refusal(refusal.message, 400, "50109") from None
    content, nonce = body.get("content", ""), body.get("nonce", "")
    _form(isinstance(content, str) and length(content) <= CONTENT_MAX, "content")
    require(content.strip(), "Cannot send an empty message", 400, "50006")
    _form(isinstance(nonce, (str, int)) and len(str(nonce)) <= 25, "nonce")
    _form(isinstance(body.get("enforce_nonce", False), bool), "enforce_nonce")
    allowed, reference = body.get("allowed_mentions", {}), body.get("message_reference")
    _form(isinstance(allowed, dict), "allowed_mentions")
    parse = allowed.get("parse", [])
    _form(isinstance(parse, list) and set(parse) <= {"users", "roles", "everyone"}, "parse")
    _form(not any(allowed.get(kind) for kind in parse), "allowed_mentions")
    _form(reference is None or str(reference.get("message_id")).isdigit(), "message_reference")
    return body


def pings(body: Json, replied_to: Optional[str]) -> list[str]:
    """The mentions in a post that would notify someone."""
    everything = {"parse": ["users", "roles", "everyone"], "replied_user": True}
    allowed = body.get("allowed_mentions", everything)
    found = [f"<@{replied_to}>"] if replied_to and allowed.get("replied_user") else []
    for match in MENTION.finditer(body["content"]):
        kind = "everyone" if match[1] else "roles" if match[2] == "&" else "users"
        if kind in allowed.get("parse", []) or match[3] in allowed.get(kind, []):
            found.append(match[0])
    return found


def page(messages: list[Json], query: dict[str, str]) -> list[Json]:
    """Of messages that are oldest first, those that the query asks for, newest first."""
    limit = query.get("limit", "50")
    _form(limit.isdigit() and 1 <= int(limit) <= 100, "limit")
    _form(len(query.keys() & {"before", "after", "around"}) <= 1, "after")
    for name in query.keys() & {"before", "after"}:
        _form(query[name].isdigit() and int(query[name]) < 1 << 63, name)
    if "after" in query:
        chosen = [each for each in messages if int(each["id"]) > int(query["after"])][:int(limit)]
    else:
        before = int(query.get("before", 1 << 63))
        chosen = [each for each in messages if int(each["id"]) < before][-int(limit):]
    return chosen[::-1]


# For a gateway frame, a Refusal's status is the close code.

def check_frame(text: str) -> tuple[int, Any]:
    require(len(text.encode()) <= FRAME_MAX, "Error while decoding payload: too long", 4002)
    try:
        frame = json.loads(text)
        op, data = frame["op"], frame["d"]
    except (ValueError, KeyError, TypeError):
        raise Refusal("Error while decoding payload", 4002) from None
    require(op in (1, 2, 3, 4, 6, 8), "Unknown opcode", 4001)
    require(op == 1 or isinstance(data, dict), "Error while decoding payload: d", 4002)
    require(op != 1 or data is None or type(data) is int, "Error while decoding payload: d", 4002)
    return op, data


def check_identify(data: Json, enabled_intents: int) -> int:
    """Returns the intents."""
    properties, intents = data.get("properties"), data.get("intents")
    has_properties = isinstance(properties, dict) and {"os", "browser", "device"} <= set(properties)
    require(has_properties, "Error while decoding payload: properties", 4002)
    require(data.get("shard", [0, 1]) == [0, 1], "Invalid shard", 4010)
    require(type(intents) is int and not intents & ~KNOWN_INTENTS, "Invalid intent(s)", 4013)
    require(not intents & PRIVILEGED & ~enabled_intents, "Disallowed intent(s)", 4014)
    return intents
