"""What OpenAI's Responses API refuses. It stores nothing, so it knows no earlier answer's id."""

import hashlib
from typing import Any

from . import pdfs, schema_rules
from .openai_rules import MODELS, Model, check_image, check_name, check_schema, open_request
from .refusal import Headers, Json, Refusal, count_tokens, field, only_fields, require

MIN_OUTPUT_TOKENS = 16
MAX_CALL_ID = 64
OUTPUT_OF = {"function_call": "function_call_output", "custom_tool_call": "custom_tool_call_output"}

_REQUEST_FIELDS = """model input instructions stream stream_options store include tools tool_choice
    parallel_tool_calls max_output_tokens max_tool_calls reasoning text temperature top_p truncation
    metadata user safety_identifier service_tier prompt_cache_key prompt_cache_retention
    previous_response_id client_metadata"""
# For each type of item: how its id starts, and its members besides `type`, `id` and `status`.
_ITEMS = {
    "message": ("msg", "role content phase"),
    "reasoning": ("rs", "summary content encrypted_content"),
    "function_call": ("fc", "call_id name namespace arguments"),
    "function_call_output": ("fc", "call_id output"),
    "custom_tool_call": ("ctc", "call_id name namespace input"),
    "custom_tool_call_output": ("ctc", "call_id name output"),
    "additional_tools": ("at", "role tools"),
    "item_reference": ("", ""),
}
_INPUT_PARTS = ("input_text", "input_image", "input_file")
_PARTS_OF = {
    "system": _INPUT_PARTS,
    "developer": _INPUT_PARTS,
    "user": _INPUT_PARTS,
    "assistant": ("output_text", "refusal"),
}
_TOOL_FIELDS = {
    "function": "name description parameters strict defer_loading",
    "custom": "name description format",
    "namespace": "name description tools",
    "tool_search": "execution description parameters",
}
_HOSTED_TOOLS = ("web_search", "file_search", "code_interpreter", "image_generation", "mcp")


def encrypt(nonce: str) -> str:
    """A reasoning item's `encrypted_content`."""
    return f"{nonce}-{hashlib.sha256(nonce.encode()).hexdigest()[:32]}"


def tied_id(own_id: str, reasoning_id: str) -> str:
    """The id of an item that follows reasoning. From it, OpenAI knows which reasoning."""
    return f"{own_id}_{reasoning_id}"


def items_of(body: Json) -> list[Json]:
    """The input as a list in which each item has its `type`. A null member counts as absent."""
    given = body["input"]
    items = []
    for item in [{"role": "user", "content": given}] if isinstance(given, str) else given:
        require(isinstance(item, dict), "Invalid type for 'input': expected a list of objects.")
        implied = "message" if "role" in item else "item_reference"
        items.append({"type": implied} | {k: v for k, v in item.items() if v is not None})
    return items


def check_request(headers: Headers, raw: bytes, api_key: str) -> Json:
    """Returns the parsed body, or raises Refusal."""
    body = open_request(headers, raw, api_key, _REQUEST_FIELDS, MODELS)
    model = MODELS[body["model"]]
    _check_settings(body, model)
    _check_tools(body.get("tools") or [], "tools")
    require(field(body, "input", (str, list), ""), "Invalid 'input': it is empty.")
    items = items_of(body)
    for i, item in enumerate(items):
        _check_item(item, f"input[{i}]")
    _check_order(items)
    _check_call_pairs(items)
    require(
        count_tokens(body) <= model.window,
        "Your input exceeds the context window of this model.",
        code="context_length_exceeded",
    )
    return body


def _check_settings(body: Json, model: Model) -> None:
    previous = body.get("previous_response_id")
    require(
        previous is None,
        f"Previous response with id '{previous}' not found.",
        code="previous_response_not_found",
    )
    if body.get("max_output_tokens") is not None:
        require(
            field(body, "max_output_tokens", int, "") >= MIN_OUTPUT_TOKENS,
            f"Invalid 'max_output_tokens': expected a value >= {MIN_OUTPUT_TOKENS}.",
        )
    only_fields(body.get("stream_options") or {}, "include_obfuscation", "stream_options")
    require(
        model.reasoning or "reasoning.encrypted_content" not in (body.get("include") or []),
        "Encrypted content is not supported with this model.",
    )
    _check_options(body)
    unsupported = ["temperature", "top_p"] if model.reasoning else ["reasoning"]
    if model.reasoning and (body.get("reasoning") or {}).get("effort") == "none":
        unsupported = []
    for name in unsupported:
        require(
            not body.get(name),
            f"Unsupported parameter: '{name}' is not supported with this model.",
            code="unsupported_parameter",
        )


def _check_options(body: Json) -> None:
    choice = body.get("tool_choice")
    if isinstance(choice, dict) and choice.get("type") == "function":
        only_fields(choice, "type name", "tool_choice")
        require(
            field(choice, "name", str, "tool_choice")
            in [tool.get("name") for tool in body.get("tools") or []],
            f"Tool choice '{choice['name']}' not found in 'tools' parameter.",
        )
    form = (body.get("text") or {}).get("format") or {}
    if form.get("type") == "json_schema":
        only_fields(form, "type name description schema strict", "text.format")
        check_name(form, "text.format")
        field(form, "schema", dict, "text.format")


def _check_tools(tools: Any, path: str) -> None:
    require(isinstance(tools, list), f"Invalid type for '{path}': expected a list.")
    for i, tool in enumerate(tools):
        place = f"{path}[{i}]"
        kind = field(tool, "type", str, place)
        if kind in _HOSTED_TOOLS:
            continue
        require(kind in _TOOL_FIELDS, f"Invalid '{place}.type': '{kind}'.", code="invalid_value")
        only_fields(tool, "type " + _TOOL_FIELDS[kind], place)
        if kind != "tool_search":
            check_name(tool, place)
        if kind == "function":
            check_schema(tool)
            if tool.get("parameters"):
                schema_rules.check_for_openai(tool["parameters"], tool["name"])
        elif kind == "namespace":
            _check_tools(field(tool, "tools", list, place), f"{place}.tools")


def _not_stored(item: Json) -> Refusal:
    return Refusal(
        f"Item with id '{item.get('id')}' not found. Items are not persisted when `store` is set "
        "to false.",
        404,
    )


def _check_item(item: Json, place: str) -> None:
    kind = item["type"]
    require(kind in _ITEMS, f"Invalid '{place}.type': '{kind}'.", code="invalid_value")
    prefix, members = _ITEMS[kind]
    only_fields(item, f"type id status {members}", place)
    require(
        item.get("id", prefix).startswith(prefix),
        f"Invalid '{place}.id': expected an ID that begins with '{prefix}'.",
    )
    if kind == "item_reference":
        raise _not_stored(item)
    if kind == "message":
        role = field(item, "role", str, place)
        require(role in _PARTS_OF, f"Invalid '{place}.role': '{role}'.", code="invalid_value")
        _check_content(item, "content", _PARTS_OF[role], place)
    elif kind == "reasoning":
        _check_reasoning(item, place)
    elif kind == "additional_tools":
        _check_tools(item.get("tools"), f"{place}.tools")
    else:
        _check_call_or_output(item, place)


def _check_content(item: Json, name: str, kinds: tuple[str, ...], path: str) -> None:
    content = field(item, name, (str, list), path)
    for i, part in enumerate([] if isinstance(content, str) else content):
        place = f"{path}.{name}[{i}]"
        kind = field(part, "type", str, place)
        require(kind in kinds, f"Invalid '{place}.type': '{kind}'.", code="invalid_value")
        if kind.endswith("_text"):
            field(part, "text", str, place)
        elif kind == "input_image":
            check_image(field(part, "image_url", str, place))
        elif kind == "input_file" and "file_data" in part:
            field(part, "filename", str, place)
            head, _, data = field(part, "file_data", str, place).partition(";base64,")
            require(
                head == f"data:{pdfs.MEDIA_TYPE}" and pdfs.is_pdf(data),
                f"Invalid '{place}.file_data'. Expected a base64-encoded data URL of a PDF.",
                code="invalid_value",
            )


def _check_reasoning(item: Json, place: str) -> None:
    field(item, "summary", list, place)
    if "encrypted_content" not in item:
        raise _not_stored(item)
    content = field(item, "encrypted_content", str, place)
    require(
        content == encrypt(content.partition("-")[0]),
        f"The encrypted content of {place} could not be verified.",
        code="invalid_encrypted_content",
    )


def _check_call_or_output(item: Json, place: str) -> None:
    require(
        1 <= len(field(item, "call_id", str, place)) <= MAX_CALL_ID,
        f"Invalid '{place}.call_id': expected a string of 1 to {MAX_CALL_ID} characters.",
    )
    if item["type"] in OUTPUT_OF:
        check_name(item, place)
        field(item, "arguments" if item["type"] == "function_call" else "input", str, place)
    else:
        _check_content(item, "output", _INPUT_PARTS, place)


def _check_order(items: list[Json]) -> None:
    seen: set[str] = set()
    for item, following in zip(items, items[1:] + [{"type": "end"}]):
        if "id" in item:
            require(item["id"] not in seen, f"Duplicate item found with id {item['id']}.")
            seen.add(item["id"])
            _, is_tied, rest = item["id"].partition("_rs_")
            require(
                not is_tied or f"rs_{rest}" in seen,
                f"Item '{item['id']}' of type '{item['type']}' was provided without its required "
                f"'reasoning' item: 'rs_{rest}'.",
            )
        is_answer = following.get("role") == "assistant" or following["type"] in OUTPUT_OF
        require(
            item["type"] != "reasoning" or is_answer or following["type"] == "reasoning",
            f"Item '{item.get('id')}' of type 'reasoning' was provided without its required "
            "following item.",
        )


def _check_call_pairs(items: list[Json]) -> None:
    awaited: list[tuple[str, str]] = []
    for item in items:
        if item["type"] in OUTPUT_OF:
            awaited.append((OUTPUT_OF[item["type"]], item["call_id"]))
        elif "call_id" in item:
            require(
                (item["type"], item["call_id"]) in awaited,
                f"No tool call found for function call output with call_id {item['call_id']}.",
            )
            awaited.remove((item["type"], item["call_id"]))
    for _, call_id in awaited:
        raise Refusal(f"No tool output found for function call {call_id}.")
