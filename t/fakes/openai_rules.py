"""What OpenAI's Chat Completions API refuses. check_request is pure: it needs no server."""

import json
import re
from typing import Any, Callable, NamedTuple, Optional

from . import images, pdfs, schema_rules
from .refusal import Headers, Json, count_tokens, field, only_fields, parse_body, require


class Model(NamedTuple):
    window: int = 128_000
    max_tokens: int = 16_384
    reasoning: bool = False
    tools_need_responses: bool = False  # Unless reasoning is off, which the larger ones refuse.
    efforts: str = ""


MODELS = {
    "gpt-4o": Model(),
    "gpt-4.1": Model(window=1_000_000, max_tokens=32_768),
    "gpt-5.4-nano": Model(window=400_000, max_tokens=128_000, reasoning=True,
                          efforts="none low medium high xhigh"),
    "gpt-5.6": Model(400_000, 128_000, reasoning=True, tools_need_responses=True,
                     efforts="none low medium high xhigh max"),
    "gpt-6.2-sol": Model(400_000, 128_000, reasoning=True, tools_need_responses=True,
                         efforts="low medium high xhigh max"),
    "gpt-6.3-astra": Model(400_000, 128_000, reasoning=True, tools_need_responses=True,
                           efforts="low medium high xhigh max"),
    "o3": Model(window=200_000, max_tokens=100_000, reasoning=True, efforts="low medium high"),
}
MAX_TOOLS = 128
MAX_CALL_ID = 40

_REQUEST_FIELDS = """model messages stream stream_options max_tokens max_completion_tokens tools
    tool_choice parallel_tool_calls temperature top_p stop seed user metadata store n
    reasoning_effort response_format prompt_cache_key frequency_penalty presence_penalty"""
# OpenAI's SDKs send these back with an answer.
_ECHOED_FIELDS = "annotations audio function_call parsed"
_MESSAGE_FIELDS = {
    "system": "name",
    "developer": "name",
    "user": "name",
    "assistant": "name tool_calls refusal",
    "tool": "tool_call_id name",
}


def error_body(status: int, message: str, code: Optional[str]) -> Json:
    kind = "server_error" if status >= 500 else "invalid_request_error"
    if status == 429:
        code = code or "rate_limit_exceeded"
        kind = "insufficient_quota" if code == "insufficient_quota" else "requests"
    return {"error": {"message": message, "type": kind, "param": None, "code": code}}


def open_request(headers: Headers, raw: bytes, api_key: str, fields: str, models: Any) -> Json:
    """Checks what all of OpenAI's APIs share: the key, the names of the fields and the model."""
    require(
        headers.get("authorization") == f"Bearer {api_key}",
        "Incorrect API key provided.", 401, "invalid_api_key",
    )
    body = parse_body(headers, raw, "We could not parse the JSON body of your request")
    only_fields(body, fields, "")
    name = field(body, "model", str, "")
    require(name in models, f"The model `{name}` does not exist", 404, "model_not_found")
    return body


def check_request(headers: Headers, raw: bytes, api_key: str) -> Json:
    """Returns the parsed body, or raises Refusal."""
    body = open_request(headers, raw, api_key, _REQUEST_FIELDS, MODELS)
    model = MODELS[body["model"]]

    _check_settings(body, model)
    check_conversation(body, _ECHOED_FIELDS)
    check_tool_schemas(body, schema_rules.check_for_openai)
    check_options(body, model)

    tokens = count_tokens(body)
    require(
        tokens <= model.window,
        f"This model's maximum context length is {model.window} tokens. However, your messages "
        f"resulted in {tokens} tokens.",
        code="context_length_exceeded",
    )
    return body


def check_conversation(body: Json, answer_fields: str = "") -> None:
    """`answer_fields` names further members that an assistant's message may have."""
    if "tools" in body:
        _check_tools(field(body, "tools", list, ""))
    messages = field(body, "messages", list, "")
    require(messages, "Invalid 'messages': empty array.", code="empty_array")
    for i, message in enumerate(messages):
        _check_message(message, f"messages[{i}]", answer_fields)
    _check_tool_pairs(messages)


def check_tool_schemas(body: Json, check: Callable[[Json, str], None]) -> None:
    """Gives `check` each tool's schema and name."""
    for tool in body.get("tools", []):
        if "parameters" in tool["function"]:
            check(tool["function"]["parameters"], tool["function"]["name"])


def _check_settings(body: Json, model: Model) -> None:
    require(
        body.get("stream") or "stream_options" not in body,
        "The 'stream_options' parameter is only allowed when 'stream' is enabled.",
    )
    require(
        not (model.reasoning and "max_tokens" in body),
        "Unsupported parameter: 'max_tokens' is not supported with this model. Use "
        "'max_completion_tokens' instead.",
        code="unsupported_parameter",
    )
    require(
        not (model.tools_need_responses and "tools" in body)
        or (body.get("reasoning_effort") == "none" and body["model"] == "gpt-5.6"),
        f"Function tools with reasoning_effort are not supported for {body['model']} in "
        "/v1/chat/completions. To use function tools, use /v1/responses or set reasoning_effort "
        "to 'none'.",
    )
    limits = body.keys() & {"max_tokens", "max_completion_tokens"}
    require(len(limits) < 2, "Setting 'max_tokens' and 'max_completion_tokens' is not supported.")
    for name in limits:
        require(
            1 <= field(body, name, int, "") <= model.max_tokens,
            f"{name} is out of range: this model supports at most {model.max_tokens} completion "
            "tokens.",
        )


def check_options(body: Json, model: Model) -> None:
    given = {name: value for name, value in body.items() if value is not None}
    effort = given.get("reasoning_effort")
    require(effort is None or effort in model.efforts.split(),
            f"Unsupported value: 'reasoning_effort' does not support '{effort}' with this model.",
            code="unsupported_value")
    for name, most in ("temperature", 2), ("top_p", 1):
        require(0 <= given.get(name, 1) <= most, f"Invalid '{name}': it is out of range.")
        require(given.get(name, 1) == 1 or not model.reasoning or effort == "none",
                f"Unsupported value: '{name}' supports only the default (1) with this model.",
                code="unsupported_value")
    require("stop" not in given or not model.reasoning,
            "Unsupported parameter: 'stop' is not supported with this model.",
            code="unsupported_parameter")
    require(isinstance(given.get("stop", ""), str) or len(given["stop"]) <= 4,
            "Invalid 'stop': array too long. Expected an array with maximum length 4.")
    for name in given.keys() & {"tool_choice", "parallel_tool_calls"}:
        require("tools" in given, f"'{name}' is only allowed when 'tools' are specified.")
    choice = given.get("tool_choice", "auto")
    if isinstance(choice, str):
        require(choice in ("auto", "none", "required"), "Invalid value for 'tool_choice'.")
    else:
        names = [tool["function"]["name"] for tool in body["tools"]]
        require(_function_of(choice, "tool_choice")["name"] in names,
                "Invalid value for 'tool_choice': no function of that name was specified.")
    form = given.get("response_format", {})
    require(form.get("type") != "json_object" or "json" in json.dumps(body["messages"]).lower(),
            "'messages' must contain the word 'json' in some form, to use 'response_format' of "
            "type 'json_object'.")
    if form.get("type") == "json_schema":
        named = field(form, "json_schema", dict, "response_format")
        check_name(named, "response_format.json_schema")
        if named.get("strict"):
            schema_rules.check_strict_answer(named["schema"])


def _function_of(holder: Any, place: str) -> Json:
    require(field(holder, "type", str, place) == "function", f"{place}.type: must be 'function'")
    function = field(holder, "function", dict, place)
    check_name(function, f"{place}.function")
    return function


def check_name(function: Json, place: str) -> None:
    require(
        re.fullmatch("[a-zA-Z0-9_-]{1,64}", field(function, "name", str, place)),
        f"Invalid '{place}.name': string does not match pattern.",
        code="invalid_value",
    )


def check_schema(function: Json) -> None:
    schema = function.get("parameters", {"type": "object"})
    require(
        isinstance(schema, dict) and schema.get("type") == "object",
        f"Invalid schema for function '{function['name']}': schema must be a JSON Schema of "
        "'type: \"object\"'.",
        code="invalid_function_parameters",
    )


def check_image(url: str) -> None:
    head, _, data = url.partition(";base64,")
    require(
        head.removeprefix("data:") in images.MEDIA_TYPES and images.identify(data),
        "You uploaded an unsupported image.",
        code="invalid_image_format",
    )


def _check_tools(tools: list[Json]) -> None:
    require(tools, "Invalid 'tools': empty array.", code="empty_array")
    require(len(tools) <= MAX_TOOLS, "Invalid 'tools': array too long.")
    for i, tool in enumerate(tools):
        check_schema(_function_of(tool, f"tools[{i}]"))


def _check_message(message: Json, place: str, answer_fields: str) -> None:
    role = field(message, "role", str, place)
    require(role in _MESSAGE_FIELDS, f"Invalid '{place}.role': '{role}'.", code="invalid_value")
    further = answer_fields if role == "assistant" else ""
    only_fields(message, f"role content {_MESSAGE_FIELDS[role]} {further}", place)
    if role == "tool":
        field(message, "tool_call_id", str, place)
    if message.get("tool_calls") is not None:
        _check_calls(field(message, "tool_calls", list, place), f"{place}.tool_calls")
        if message.get("content") is None:
            return
    content = field(message, "content", (str, list), place)
    if isinstance(content, list):
        require(content, f"Invalid '{place}.content': empty array.", code="empty_array")
        for i, part in enumerate(content):
            _check_part(part, role, f"{place}.content[{i}]")


def _check_calls(calls: list[Json], path: str) -> None:
    require(calls, f"Invalid '{path}': empty array.", code="empty_array")
    for i, call in enumerate(calls):
        place = f"{path}[{i}]"
        require(
            1 <= len(field(call, "id", str, place)) <= MAX_CALL_ID,
            f"Invalid '{place}.id': expected a string of 1 to {MAX_CALL_ID} characters.",
        )
        field(_function_of(call, place), "arguments", str, f"{place}.function")


def _check_part(part: Json, role: str, place: str) -> None:
    kind = field(part, "type", str, place)
    if kind == "text":
        field(part, "text", str, place)
        return
    if kind == "file" and role == "user":
        file = field(part, "file", dict, place)
        field(file, "filename", str, f"{place}.file")
        head, _, data = field(file, "file_data", str, f"{place}.file").partition(";base64,")
        require(head == f"data:{pdfs.MEDIA_TYPE}" and pdfs.is_pdf(data),
                f"Invalid file data: '{place}.file.file_data'.", code="invalid_value")
        return
    require(kind == "image_url", f"Invalid '{place}.type': '{kind}'.", code="invalid_value")
    require(role == "user", f"Invalid '{place}': Image URLs are only allowed for role 'user'.")
    check_image(field(field(part, "image_url", dict, place), "url", str, f"{place}.image_url"))


def _check_tool_pairs(messages: list[Json]) -> None:
    open_ids: list[str] = []
    for message in messages + [{"role": "end"}]:
        if message["role"] == "tool":
            require(
                message["tool_call_id"] in open_ids,
                "Invalid parameter: messages with role 'tool' must be a response to a preceeding "
                "message with 'tool_calls'.",
            )
            open_ids.remove(message["tool_call_id"])
            continue
        require(
            not open_ids,
            "An assistant message with 'tool_calls' must be followed by tool messages responding "
            "to each 'tool_call_id'. The following tool_call_ids did not have response messages: "
            + ", ".join(open_ids),
        )
        open_ids = [call["id"] for call in message.get("tool_calls") or []]
