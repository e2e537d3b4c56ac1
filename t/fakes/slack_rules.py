"""How Slack reads a Web API request, and the markup of a message."""

import html
import json
import re
from urllib.parse import parse_qsl

from .refusal import Headers, Json, Refusal, require

FORM = "application/x-www-form-urlencoded"
TEXT_MAX = 4000  # Slack cuts a longer post up at places of its own choice.
MARKDOWN_MAX = 12000  # Of all the Markdown blocks of a post.
BLOCKS_MAX = 50  # After Slack has made a block of each heading and each rule.
_ENTITIES = {"&": "&amp;", "<": "&lt;", ">": "&gt;"}


def demand(holds: object, error: str) -> None:
    """Slack's failures have the status 200."""
    require(holds, error, 200)


def arguments(headers: Headers, raw: bytes) -> Json:
    if not raw:
        return {}
    demand("content-type" in headers, "missing_post_type")
    kind, _, parameter = headers["content-type"].lower().partition(";")
    demand(kind in (FORM, "application/json"), "invalid_post_type")
    demand(parameter.strip() in ("", "charset=utf-8", "charset=iso-8859-1"), "invalid_charset")
    try:
        text = raw.decode("latin-1" if "8859" in parameter else "utf-8")
        if kind == FORM:
            found = dict(parse_qsl(text, True, strict_parsing=True, errors="strict"))
        else:
            found = json.loads(text)
            json.dumps(found, ensure_ascii=False, allow_nan=False).encode()
    except ValueError:
        raise Refusal("invalid_form_data" if kind == FORM else "invalid_json", 200) from None
    demand(isinstance(found, dict), "json_not_object")
    demand(all(re.fullmatch(r"\w+", name) for name in found), "invalid_arg_name")
    return found


def token_of(headers: Headers, args: Json, is_header_only: bool) -> str:
    """A JSON body cannot carry it."""
    scheme, _, token = headers.get("authorization", "").partition(" ")
    if scheme == "Bearer" and token:
        return token
    is_form = headers.get("content-type", "").startswith(FORM)
    demand(is_form and not is_header_only and args.get("token"), "not_authed")
    return args["token"]


def flag(args: Json, name: str, default: bool) -> bool:
    return args.get(name, default) in (True, "true", "1")


def escape(text: str) -> str:
    return re.sub("[&<>]", lambda match: _ENTITIES[match[0]], text)


def as_read(text: str) -> str:
    """What a person sees. Slack takes whatever stands between < and > for markup."""
    text = re.sub(r"<([^<>|]*)\|?([^<>]*)>", lambda match: match[2] or match[1], text)
    for character, entity in reversed(_ENTITIES.items()):
        text = text.replace(entity, character)
    return text


def markdown_of(args: Json) -> str:
    """Checks a post's blocks, which must all be Markdown blocks, and returns their text."""
    blocks = args.get("blocks", [])
    demand(isinstance(blocks, list), "invalid_blocks_format")
    for block in blocks:
        demand(isinstance(block, dict) and set(block) - {"block_id"} == {"type", "text"}
               and block["type"] == "markdown" and isinstance(block["text"], str)
               and block["text"], "invalid_blocks")
    text = "\n".join(block["text"] for block in blocks)
    demand(sum(len(block["text"]) for block in blocks) <= MARKDOWN_MAX, "msg_blocks_too_long")
    demand(len(re.findall(r"(?m)^(#+ |---$)", text)) <= BLOCKS_MAX, "invalid_blocks")
    return text


def pings(args: Json) -> list[str]:
    """Whom a post notifies. Slack does not say how it finds mentions in Markdown, so this assumes
    the worst: that it looks after decoding, and also in code."""
    found = re.findall(r"<([@!][^<>|]+)[^<>]*>", args["text"])
    decoded = html.unescape(markdown_of(args)).replace("\\", "")
    found += re.findall(r"<@\w|<!(?:here|channel|everyone|group|subteam)\b", decoded)
    found += re.findall(r"(?<!\w)@(?:here|channel|everyone)\b", decoded)
    if flag(args, "link_names", False) or args.get("parse") == "full":
        found += re.findall(r"(?<![\w<])@\w+", args["text"])
    return found
