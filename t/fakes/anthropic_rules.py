"""What Anthropic's Messages API refuses. check_request is pure: it needs no server."""

import re
from typing import Any, Iterator, NamedTuple

from . import images, pdfs
from .anthropic_thinking import SIGNED_FIELD, as_blocks, check_replay, merge_neighbours
from .refusal import Headers, Json, Refusal, count_tokens, field, only_fields, parse_body, require
from .schema_rules import check_answer_for_anthropic, check_for_anthropic


class Model(NamedTuple):
    window: int = 200_000
    max_tokens: int = 64_000
    prefill: bool = False
    thinks_unasked: bool = True
    adaptive_only: bool = True  # No sampling values, no thinking budget; thinking is prefix-bound.
    efforts: str = "low medium high xhigh max"
    forces_calls: bool = True


MODELS = {
    "claude-sonnet-4-5": Model(prefill=True, thinks_unasked=False, adaptive_only=False, efforts=""),
    "claude-sonnet-4-6": Model(adaptive_only=False, efforts="low medium high max"),
    "claude-haiku-5-5": Model(),
    "claude-sonnet-5-5": Model(forces_calls=False),
    "claude-sonnet-5-6": Model(window=1_000_000),
    "claude-opus-5-5": Model(window=1_000_000, max_tokens=128_000, forces_calls=False),
}
OLD_VERSION, NEW_VERSION = "2023-06-01", "2026-10-21"
BINDING_BETA = "thinking-binding-controls-2026-08-01"
CONTEXT_BETA = "context-management-2025-06-27"
SYSTEM_MESSAGE_BETA = "per-turn-control-2026-07-01"
TOOL_SEARCH_BETA = "advanced-tool-use-2025-11-20"
MAX_BODY = 32_000_000
MAX_IMAGE_BASE64 = 10_485_760
MAX_MESSAGES = 100_000

_COUNT_FIELDS = "model messages system tools tool_choice thinking cache_control output_config"
_REQUEST_FIELDS = f"""{_COUNT_FIELDS} max_tokens stream temperature top_p top_k metadata
    stop_sequences service_tier"""
_TOOL_FIELDS = "type name description input_schema strict eager_input_streaming cache_control"
_BLOCK_FIELDS = {
    "text": "text citations cache_control",
    "image": "source cache_control",
    "document": "source title context citations cache_control",
    "tool_use": "id name input cache_control",
    "tool_result": "tool_use_id content is_error cache_control",
    "thinking": "thinking signature",
    "redacted_thinking": "data",
}
_BLOCKS_OF = {
    "system": ("text",),
    "user": ("text", "image", "document", "tool_result"),
    "assistant": ("text", "document", "tool_use", "thinking", "redacted_thinking"),
    "tool_result": ("text", "image", "document"),
}
_TOOL_ID = "[a-zA-Z0-9_-]+"
_TOOL_NAME = "[a-zA-Z0-9_-]{1,128}"


def check_request(headers: Headers, raw: bytes, api_key: str, only_counts: bool = False) -> Json:
    """Returns the parsed body, or raises Refusal."""
    _check_headers(headers, api_key)
    require(len(raw) <= MAX_BODY, "Request exceeds the maximum size", 413)
    body = parse_body(headers, raw, "The request body is not valid JSON")
    betas = [flag.strip() for flag in headers.get("anthropic-beta", "").split(",")]
    fields = _COUNT_FIELDS if only_counts else _REQUEST_FIELDS
    only_fields(body, fields + (" context_management" if CONTEXT_BETA in betas else ""), "")
    require(field(body, "model", str, "") in MODELS, f"model: {body['model']}", 404)
    model = MODELS[body["model"]]
    new_version = headers["anthropic-version"] == NEW_VERSION

    if not only_counts:
        _check_settings(body, model, new_version)
    _check_tools(field(body, "tools", list, "") if "tools" in body else [], betas)
    _check_tool_choice(body, model)
    _check_roles(field(body, "messages", list, ""), model, betas)
    blocks = list(_all_blocks(body))
    for place, owner, block in blocks:
        _check_block(place, owner, block, new_version)
    _check_images([(place, b) for place, _, b in blocks if b["type"] == "image"], model)
    _check_cache_marks(body.get("tools", []) + [block for _, _, block in blocks] + [body])
    _check_tool_pairs(merge_neighbours(body["messages"]))
    if only_counts:
        return body

    _check_thinking(headers, body, model)
    tokens = count_tokens(body)
    require(tokens <= model.window, f"prompt is too long: {tokens} tokens > {model.window} maximum")
    return body


def _check_headers(headers: Headers, api_key: str) -> None:
    shown = [headers[name] for name in ("x-api-key", "authorization") if name in headers]
    require(len(shown) == 1, "exactly one of x-api-key and Authorization is required", 401)
    expected = api_key if "x-api-key" in headers else f"Bearer {api_key}"
    require(shown[0] == expected, "invalid x-api-key", 401)
    version = headers.get("anthropic-version")
    require(version, "anthropic-version: header is required")
    require(version in (OLD_VERSION, NEW_VERSION), f"anthropic-version: {version} is not valid")


def _check_settings(body: Json, model: Model, new_version: bool) -> None:
    limit = field(body, "max_tokens", int, "")
    require(limit >= 1, "max_tokens: Input should be greater than or equal to 1")
    require(
        limit <= model.max_tokens,
        f"max_tokens: {limit} > {model.max_tokens}, which is the maximum allowed number of "
        f"output tokens for {body['model']}",
    )
    for name in body.keys() & {"temperature", "top_p", "top_k"}:
        require(not new_version and not model.adaptive_only, f"`{name}` is not supported")
    for name in body.keys() & {"temperature", "top_p"}:
        require(0 <= field(body, name, (int, float), "") <= 1, f"{name}: range: 0..1")
    require(not {"temperature", "top_p"} <= body.keys(),
            "`temperature` and `top_p` cannot both be specified for this model.")
    require(
        body.get("thinking", {}).get("type", "disabled") == "disabled"
        or (body.get("temperature", 1) == 1 and body.get("top_p", 1) >= 0.95),
        "`temperature` may only be set to 1 when thinking is enabled.",
    )
    require(all(each.strip() for each in body.get("stop_sequences", [])),
            "stop_sequences: each stop sequence must contain non-whitespace")
    config = body.get("output_config", {})
    require("effort" not in config or config["effort"] in model.efforts.split(),
            "This model does not support this value of the effort parameter.")
    if "format" in config:
        place = "output_config.format"
        only_fields(config["format"], "type schema", place)
        require(config["format"].get("type") == "json_schema", f"{place}.type: is not valid")
        check_answer_for_anthropic(field(config["format"], "schema", dict, place))


def _check_tool_choice(body: Json, model: Model) -> None:
    if "tool_choice" not in body:
        return
    choice, names = body["tool_choice"], [tool["name"] for tool in body.get("tools", [])]
    kind = field(choice, "type", str, "tool_choice")
    one_call = "disable_parallel_tool_use"
    members = {"none": "", "auto": one_call, "any": one_call, "tool": f"{one_call} name"}
    require(kind in members, f"tool_choice.type: '{kind}' is not valid")
    only_fields(choice, f"type {members[kind]}", "tool_choice")
    if kind in ("any", "tool"):
        require(names, "tool_choice may only be specified while providing tools")
        require(kind == "any" or choice.get("name") in names, "tool_choice: no such tool")
        require(model.forces_calls,
                'tool_choice: type "tool" and "any" are not supported for this model.')
        require(body.get("thinking", {}).get("type") != "enabled",
                "Thinking may not be enabled when tool_choice forces tool use.")


def _check_pattern(parent: Any, name: str, pattern: str, place: str) -> None:
    require(
        re.fullmatch(pattern, field(parent, name, str, place)),
        f"{place}.{name}: String should match pattern '^{pattern}$'",
    )


def _check_tools(tools: list[Json], betas: list[str]) -> None:
    fields = _TOOL_FIELDS + (" defer_loading" if TOOL_SEARCH_BETA in betas else "")
    for i, tool in enumerate(tools):
        place = f"tools.{i}.custom"
        _check_pattern(tool, "name", _TOOL_NAME, place)
        only_fields(tool, fields, place)
        schema = field(tool, "input_schema", dict, place)
        require(
            schema.get("type") == "object", f"{place}.input_schema.type: Input should be 'object'"
        )
        require(
            not schema.keys() & {"oneOf", "anyOf", "allOf"},
            f"{place}.input_schema: does not support oneOf, allOf, or anyOf at the top level",
        )
        check_for_anthropic(schema, f"{place}.input_schema")
    require(len({t["name"] for t in tools}) == len(tools), "tools: Tool names must be unique.")


def _check_roles(messages: list[Json], model: Model, betas: list[str]) -> None:
    roles = ["user", "assistant"] + (["system"] if SYSTEM_MESSAGE_BETA in betas else [])
    require(messages, "messages: at least one message is required")
    require(len(messages) <= MAX_MESSAGES, f"messages: at most {MAX_MESSAGES} are allowed")
    for i, message in enumerate(messages):
        place = f"messages.{i}"
        role = field(message, "role", str, place)
        require(role in roles, f"{place}.role: Unexpected role \"{role}\"")
        only_fields(message, "role content" + (" output_config" if role == "system" else ""), place)
        is_prefill = role == "assistant" and i == len(messages) - 1
        require(
            field(message, "content", (str, list), place) or is_prefill,
            f"{place}: all messages must have non-empty content except for the optional final "
            "assistant message",
        )
    require(messages[0]["role"] == "user", 'messages: first message must use the "user" role')
    if messages[-1]["role"] == "assistant":
        require(
            model.prefill,
            "This model does not support assistant message prefill. The conversation must end "
            "with a user message.",
        )
        for block in as_blocks(messages[-1]["content"])[-1:]:
            require(
                not block.get("text", "")[-1:].isspace(),
                "messages: final assistant content cannot end with trailing whitespace",
            )


def _blocks_in(content: Any, owner: str, path: str) -> Iterator[tuple[str, str, Json]]:
    require(isinstance(content, (str, list)), f"{path}: Input should be a valid list")
    for i, block in enumerate(as_blocks(content or [])):
        place = f"{path}.{i}"
        kind = field(block, "type", str, place)
        require(kind in _BLOCKS_OF[owner], f"{place}: `{kind}` blocks are not allowed in {owner}")
        yield place, owner, block
        if kind == "tool_result":
            yield from _blocks_in(block.get("content", []), kind, f"{place}.content")


def _all_blocks(body: Json) -> Iterator[tuple[str, str, Json]]:
    """Yields the place, the owner and each block, in the order of the prompt."""
    yield from _blocks_in(body.get("system", []), "system", "system")
    for i, message in enumerate(body["messages"]):
        yield from _blocks_in(message["content"], message["role"], f"messages.{i}.content")


def _check_block(place: str, owner: str, block: Json, new_version: bool) -> None:
    kind = block["type"]
    only_fields(block, "type " + _BLOCK_FIELDS[kind], place)
    if kind == "text":
        text = field(block, "text", str, place)
        require(text, f"{place}: text content blocks must be non-empty")
        require(text.strip(), f"{place}: text content blocks must contain non-whitespace text")
        cited = owner == "user" and block.get("citations")
        require(not (new_version and cited), f"{place}: citations are not allowed on user text")
    elif kind == "document":
        require(not new_version or owner != "assistant", f"{place}: `document` is not allowed")
        source = field(block, "source", dict, place)
        if source.get("type") == "base64":
            require(source.get("media_type") == pdfs.MEDIA_TYPE and pdfs.is_pdf(source["data"]),
                    f"{place}.pdf.source.base64.data: The PDF specified was not valid.")
    elif kind == "tool_use":
        _check_pattern(block, "id", _TOOL_ID, f"{place}.tool_use")
        _check_pattern(block, "name", _TOOL_NAME, f"{place}.tool_use")
        field(block, "input", dict, f"{place}.tool_use")
    elif kind == "tool_result":
        _check_pattern(block, "tool_use_id", _TOOL_ID, f"{place}.tool_result")
        require(
            block.get("content") or not block.get("is_error"),
            f"{place}.tool_result: content cannot be empty if `is_error` is true",
        )
    elif kind in SIGNED_FIELD:
        for name in _BLOCK_FIELDS[kind].split():
            field(block, name, str, f"{place}.{kind}")


def _check_images(found: list[tuple[str, Json]], model: Model) -> None:
    most = 600 if model.window > 200_000 else 100
    require(len(found) <= most, f"too many images: {len(found)} > {most}")
    side = 2000 if len(found) > 20 else 8000
    for place, block in found:
        source = field(block, "source", dict, f"{place}.image")
        place += ".image.source.base64"
        require(source.get("type") == "base64", f"{place}.type: Input should be 'base64'")
        declared, data = field(source, "media_type", str, place), field(source, "data", str, place)
        require(
            declared in images.MEDIA_TYPES,
            f"{place}.media_type: Input should be one of {images.MEDIA_TYPES}",
        )
        require(
            len(data) <= MAX_IMAGE_BASE64,
            f"{place}: image exceeds 10 MB maximum: {len(data)} bytes > {MAX_IMAGE_BASE64} bytes",
        )
        image = images.identify(data)
        if image is None:
            raise Refusal("Could not process image")
        require(
            image.media_type == declared,
            f"{place}.data: Image does not match the provided media type {declared}",
        )
        require(
            max(image.width, image.height) <= side,
            f"{place}.data: At least one of the image dimensions exceed max allowed size: "
            f"{side} pixels",
        )


def _check_cache_marks(markable: list[Json]) -> None:
    marks = [item["cache_control"] for item in markable if item.get("cache_control") is not None]
    for mark in marks:
        kind = field(mark, "type", str, "cache_control")
        require(kind == "ephemeral", "cache_control.type: Input should be 'ephemeral'")
        require(mark.get("ttl", "5m") in ("5m", "1h"), "cache_control.ttl: should be '5m' or '1h'")
    require(
        len(marks) <= 4,
        f"A maximum of 4 blocks with cache_control may be provided. Found {len(marks)}.",
    )


def _check_tool_pairs(messages: list[tuple[str, list[Json]]]) -> None:
    seen: set[str] = set()
    open_ids: list[str] = []
    for i, (_, blocks) in enumerate(messages + [("end", [])]):
        leading = True
        for j, block in enumerate(blocks):
            leading = leading and block["type"] == "tool_result"
            if block["type"] != "tool_result":
                continue
            answered = block["tool_use_id"]
            require(
                answered in open_ids,
                f"messages.{i}.content.{j}: unexpected `tool_use_id` found in `tool_result` "
                f"blocks: {answered}. Each `tool_result` block must have a corresponding "
                "`tool_use` block in the previous message.",
            )
            if leading:
                open_ids.remove(answered)
        require(
            not open_ids,
            f"messages.{i - 1}: `tool_use` ids were found without `tool_result` blocks "
            f"immediately after: {', '.join(open_ids)}.",
        )
        open_ids = [block["id"] for block in blocks if block["type"] == "tool_use"]
        for call_id in open_ids:
            require(call_id not in seen, f"messages.{i}: `tool_use` ids must be unique")
            seen.add(call_id)


def _open_tool_loop(messages: list[Json]) -> list[str]:
    """The types of the answers' blocks since the last user message that holds no result."""
    kinds: list[str] = []
    for role, blocks in merge_neighbours(messages):
        if role == "assistant":
            kinds += [block["type"] for block in blocks]
        elif blocks[0]["type"] != "tool_result":
            kinds = []
    return kinds if "tool_use" in kinds else []


def _check_thinking(headers: Headers, body: Json, model: Model) -> None:
    setting = body.get("thinking", {"type": "adaptive" if model.thinks_unasked else "disabled"})
    kind = field(setting, "type", str, "thinking")
    allowed = ("adaptive",) if model.adaptive_only else ("adaptive", "enabled", "disabled")
    require(kind in allowed, f'"thinking.type.{kind}" is not supported for this model')
    loop = _open_tool_loop(body["messages"])
    if kind == "enabled":
        require(
            1024 <= field(setting, "budget_tokens", int, "thinking") < body["max_tokens"],
            "thinking.budget_tokens: must be at least 1024 and less than `max_tokens`",
        )
        require(
            not loop or loop[0] in SIGNED_FIELD,
            "messages: Expected `thinking` or `redacted_thinking`. When `thinking` is enabled, a "
            "final `assistant` message must start with a thinking block",
        )
    require(
        kind != "disabled" or not SIGNED_FIELD.keys() & loop,
        "messages: When thinking is disabled, an `assistant` message in the final position cannot "
        "contain `thinking`.",
    )
    for i, (_, blocks) in enumerate(merge_neighbours(body["messages"])):
        require(
            not blocks or blocks[-1]["type"] not in SIGNED_FIELD,
            f"messages.{i}: The final block in an assistant message cannot be `thinking`.",
        )
    binding = setting.get("block_binding")
    require(
        binding is None or BINDING_BETA in headers.get("anthropic-beta", ""),
        "thinking.block_binding: Extra inputs are not permitted",
    )
    drops = binding == {"prefix_mismatch_behavior": "drop_block"}
    check_replay(body, bound=model.adaptive_only and not drops)
