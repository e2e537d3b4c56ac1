"""Signs thinking blocks and checks their replay, with no state but the signature itself."""

import hashlib
import json
from typing import Any

from .refusal import Json, require

# The member that holds the signature, by type of block.
SIGNED_FIELD = {"thinking": "signature", "redacted_thinking": "data"}


def as_blocks(content: Any) -> list[Json]:
    return [{"type": "text", "text": content}] if isinstance(content, str) else content


def merge_neighbours(messages: list[Json]) -> list[tuple[str, list[Json]]]:
    """The service reads neighbouring messages of one role as one."""
    merged: list[tuple[str, list[Json]]] = []
    for message in messages:
        if not merged or merged[-1][0] != message["role"]:
            merged.append((message["role"], []))
        merged[-1][1].extend(as_blocks(message["content"]))
    return merged


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:24]


def _unmarked(block: Json) -> Json:
    plain = {name: value for name, value in block.items() if name != "cache_control"}
    if plain.get("type") == "tool_result":
        plain["content"] = [_unmarked(part) for part in as_blocks(plain.get("content", []))]
    return plain


def _signature(model: str, prefix: str, block: Json) -> str:
    return f"{model}/{prefix}/{_digest([model, prefix, block.get('thinking')])}"


def _walk(body: Json, messages: list[Json], verify: bool) -> str:
    """Returns the digest of all that the model reads, up to the end of `messages`."""
    head = as_blocks(body.get("system", [])) + body.get("tools", [])
    prefix = _digest([_unmarked(part) for part in head])
    for i, (role, blocks) in enumerate(merge_neighbours(messages)):
        for j, block in enumerate(blocks):
            name = SIGNED_FIELD.get(block["type"])
            if name:
                model, made_after, _ = (block[name].split("/") + ["", ""])[:3]
                invalid = f"messages.{i}.content.{j}: Invalid `{name}` in `{block['type']}` block"
                require(block[name] == _signature(model, made_after, block), invalid)
                if model != body["model"]:
                    continue
                require(
                    made_after == prefix or not verify,
                    f"{invalid}. The block is bound to a different conversation.",
                )
            prefix = _digest([prefix, role, _unmarked(block)])
    return prefix


def sign(body: Json, earlier_blocks: list[Json], block: Json) -> str:
    """Binds `block` to the request `body` and to the blocks before it in the same answer."""
    messages = body["messages"] + [{"role": "assistant", "content": earlier_blocks}]
    return _signature(body["model"], _walk(body, messages, verify=False), block)


def check_replay(body: Json, bound: bool) -> None:
    """Refuses an altered block and, if `bound`, one whose prefix has changed."""
    _walk(body, body["messages"], verify=bound)
