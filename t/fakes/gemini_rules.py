"""What Google's Gemini API refuses. check_request is pure: it needs no server."""

import base64
import hashlib
import json
import re
from typing import Any, NamedTuple

from . import images, pdfs
from .refusal import Headers, Json, Refusal, count_tokens, field, parse_body, require


class Model(NamedTuple):
    window: int = 1_048_576
    max_tokens: int = 65_536
    is_version_3: bool = True


MODELS = {
    "gemini-2.5-flash": Model(is_version_3=False),
    "gemini-3.8-flash": Model(),
    "gemini-flash-latest": Model(),
}
PATH = "/v1beta/models/{}:streamGenerateContent?alt=sse"
_ROUTE = re.compile(
    r"/v1beta/models/([^/:]+):(streamGenerateContent\?alt=sse|generateContent|countTokens)"
)
# Gemini CLI adds such an id to a signed call. No other change is known to be taken.
_GEMINI_CLI_ID = re.compile(r".+_\d{13}_\d+")
NO_SIGNATURE = "skip_thought_signature_validator"
IMAGE_TYPES = ("image/jpeg", "image/png", "image/webp")
MAX_BODY = 100 << 20
MAX_DECLARATIONS = 512

_REQUEST_FIELDS = """contents systemInstruction tools toolConfig generationConfig safetySettings
    cachedContent store"""
_GENERATION_FIELDS = """maxOutputTokens candidateCount temperature topP topK seed stopSequences
    presencePenalty frequencyPenalty thinkingConfig responseMimeType responseJsonSchema
    responseModalities mediaResolution"""
_SCHEMA_FIELDS = """type format title description nullable enum items properties required anyOf
    pattern default example propertyOrdering minimum maximum minItems maxItems minLength maxLength
    minProperties maxProperties"""
_KINDS = {
    "user": {"text", "inlineData", "functionResponse"},
    "model": {"text", "inlineData", "functionCall"},
}
_COUNT_MISMATCH = (
    "Please ensure that the number of function response parts is equal to the number of function "
    "call parts of the function call turn."
)


def sign(model: str, part: Json) -> str:
    """Binds a signature to the model, and to the part that it comes on."""
    call = part.get("functionCall")
    has_id = call and "id" in call and not _GEMINI_CLI_ID.fullmatch(str(call["id"]))
    bound = [model, part.get("text"), part.get("thought", False), has_id]
    return base64.b64encode(hashlib.sha256(json.dumps(bound).encode()).digest()).decode()


def model_in(path: str) -> str:
    """The name that the path of one of the API's methods has, or else ""."""
    match = _ROUTE.fullmatch(path)
    return match[1] if match else ""


def check_request(headers: Headers, raw: bytes, api_key: str, path: str) -> Json:
    """Returns the parsed body with the "model" that the path names, or raises Refusal."""
    name = model_in(path)
    require(name in MODELS, f"{path} is not found for API version v1beta.", 404)
    model = MODELS[name]
    require("x-goog-api-key" in headers, "Method doesn't allow unregistered callers.", 403)
    require(headers["x-goog-api-key"] == api_key, "API key not valid. Please pass a valid API key.")
    require(len(raw) <= MAX_BODY, f"Request payload size exceeds the limit: {MAX_BODY} bytes.")
    body = parse_body(headers, raw, "Invalid JSON payload received")
    if path.endswith(":countTokens"):
        body = _request_to_count(body, name)
    _only_fields(body, _REQUEST_FIELDS, "")

    _check_generation(body.get("generationConfig", {}), model)
    _check_tools(field(body, "tools", list, "") if "tools" in body else [])
    _check_options(body, model)
    if "systemInstruction" in body:
        _check_parts(body["systemInstruction"], {"text"}, "system_instruction")
    contents = body.get("contents")
    require(contents, "* GenerateContentRequest.contents: contents is not specified")
    for i, content in enumerate(contents):
        role = field(content, "role", str, f"contents[{i}]")
        require(role in _KINDS, "Please use a valid role: user, model.")
        _check_parts(content, _KINDS[role], f"contents[{i}]")
        _check_signatures(content["parts"], name)
        require(
            model.is_version_3
            or not any("parts" in part.get("functionResponse", {}) for part in content["parts"]),
            "Multimodal function responses are not supported for this model.",
        )
    require(contents[-1]["role"] == "user", "Please ensure that requests end with a user role.")
    _check_call_pairs(contents)

    tokens = count_tokens(body)
    require(
        tokens <= model.window,
        f"The input token count ({tokens}) exceeds the maximum number of tokens allowed "
        f"({model.window}).",
    )
    return body | {"model": name}


def _request_to_count(body: Json, name: str) -> Json:
    _only_fields(body, "contents generateContentRequest", "")
    if "generateContentRequest" not in body:
        return body
    inner = dict(field(body, "generateContentRequest", dict, ""))
    require(
        inner.pop("model", None) == f"models/{name}",
        "* CountTokensRequest.generate_content_request.model: must be the model of the URL",
    )
    return inner


def _only_fields(parent: Any, names: str, place: str) -> None:
    require(isinstance(parent, dict), f"Invalid value at '{place}'")
    for name in parent.keys() - set(names.split()):
        where = f" at '{place}'" if place else ""
        raise Refusal(
            f'Invalid JSON payload received. Unknown name "{name}"{where}: Cannot find field.'
        )


def _check_generation(config: Json, model: Model) -> None:
    _only_fields(config, _GENERATION_FIELDS, "generation_config")
    place = "* GenerateContentRequest.generation_config"
    require(
        1 <= config.get("maxOutputTokens", 1) <= model.max_tokens,
        f"{place}.max_output_tokens: must be from 1 to {model.max_tokens}.",
    )
    require(
        0 <= config.get("temperature", 1) <= 2,
        f"{place}.temperature: temperature must be in the range [0.0, 2.0].",
    )


def _check_options(body: Json, model: Model) -> None:
    config = body.get("generationConfig", {})
    require(len(config.get("stopSequences", [])) <= 5, "stop_sequences: at most 5 are allowed.")
    is_json = config.get("responseMimeType") == "application/json"
    require(is_json or "responseJsonSchema" not in config,
            "response_json_schema needs the response mime type 'application/json'")
    require(model.is_version_3 or not (is_json and "tools" in body),
            "Function calling with a response mime type: 'application/json' is unsupported")
    thinking = config.get("thinkingConfig", {})
    _only_fields(thinking, "includeThoughts thinkingBudget thinkingLevel", "thinking_config")
    require(not {"thinkingBudget", "thinkingLevel"} <= thinking.keys(),
            "You can only set only one of thinking budget and thinking level.")
    require(-1 <= thinking.get("thinkingBudget", 0) <= 24_576, "The thinking budget is invalid.")
    if level := thinking.get("thinkingLevel"):
        require(model.is_version_3 and level.upper() in ("LOW", "MEDIUM", "HIGH"),
                f"Thinking level {level} is not supported for this model.")
    calling = body.get("toolConfig", {}).get("functionCallingConfig", {})
    _only_fields(calling, "mode allowedFunctionNames", "tool_config.function_calling_config")
    names = [f["name"] for tool in body.get("tools", []) for f in tool["functionDeclarations"]]
    require(names or calling.get("mode") != "ANY",
            "Function calling config is set without function_declarations.")
    require(set(calling.get("allowedFunctionNames", [])) <= set(names),
            "allowed_function_names should be a subset of the provided function_declarations.")


def check_name(function: Json, place: str) -> None:
    require(
        re.fullmatch("[a-zA-Z_][a-zA-Z0-9_.:-]{0,63}", field(function, "name", str, place)),
        f"* GenerateContentRequest.{place}.name: Invalid function name.",
    )


def _check_schema(schema: Any, place: str) -> None:
    _only_fields(schema, _SCHEMA_FIELDS, place)
    inner = [*schema.get("properties", {}).values(), *schema.get("anyOf", [])]
    for each in inner + ([schema["items"]] if "items" in schema else []):
        _check_schema(each, place)


def _check_tools(tools: list[Json]) -> None:
    names: list[str] = []
    for i, tool in enumerate(tools):
        _only_fields(tool, "functionDeclarations", f"tools[{i}]")
        require(
            tool.get("functionDeclarations"),
            f"* GenerateContentRequest.tools[{i}].tool_type: must have one initialized field",
        )
        for j, function in enumerate(tool["functionDeclarations"]):
            place = f"tools[{i}].function_declarations[{j}]"
            _only_fields(function, "name description parameters parametersJsonSchema", place)
            check_name(function, place)
            name = function["name"]
            require(name not in names, f"Duplicate function declaration found: {name}")
            names.append(name)
            schemas = function.keys() & {"parameters", "parametersJsonSchema"}
            require(len(schemas) < 2, f"* GenerateContentRequest.{place}: has two schemas")
            for key in schemas:
                require(
                    str(field(function, key, dict, place).get("type")).lower() == "object",
                    f"* GenerateContentRequest.{place}.{key}: must be of type object",
                )
            _check_schema(function.get("parameters", {}), f"{place}.parameters")
    require(
        len(names) <= MAX_DECLARATIONS,
        f"* GenerateContentRequest.tools[0]: At most {MAX_DECLARATIONS} function declarations.",
    )


def _check_parts(content: Json, kinds: set[str], path: str) -> None:
    _only_fields(content, "role parts", path)
    require(
        content.get("parts"),
        f"* GenerateContentRequest.{path}.parts: contents.parts must not be empty.",
    )
    for i, part in enumerate(content["parts"]):
        place = f"{path}.parts[{i}]"
        _only_fields(part, " ".join([*kinds, "thought", "thoughtSignature"]), place)
        is_empty = part.get("text") == "" and "thoughtSignature" not in part
        require(
            len(part.keys() & kinds) == 1 and not is_empty,
            f"* GenerateContentRequest.{place}.data: required oneof field 'data' must have one "
            "initialized field",
        )
        if "text" in part:
            field(part, "text", str, place)
        elif "inlineData" in part:
            _check_media(part["inlineData"], f"{place}.inline_data")
        elif "functionCall" in part:
            place += ".function_call"
            _only_fields(part["functionCall"], "name args id", place)
            check_name(part["functionCall"], place)
            args = part["functionCall"].get("args", {})
            require(isinstance(args, dict), f"Invalid value at '{place}.args'")
        else:
            place += ".function_response"
            _only_fields(part["functionResponse"], "name response id parts", place)
            for inner in part["functionResponse"].get("parts", []):
                _only_fields(inner, "inlineData", f"{place}.parts")
                _check_media(field(inner, "inlineData", dict, place), f"{place}.parts")
            check_name(part["functionResponse"], place)
            response = part["functionResponse"].get("response")
            require(isinstance(response, dict), f"Invalid value at '{place}.response'")


def _check_media(blob: Json, place: str) -> None:
    declared = field(blob, "mimeType", str, place)
    if declared == pdfs.MEDIA_TYPE:
        require(pdfs.is_pdf(field(blob, "data", str, place)), "The document has no pages.")
        return
    require(declared in IMAGE_TYPES, f"Unsupported MIME type: {declared}")
    require(images.identify(field(blob, "data", str, place)), "Unable to process input image.")


def _check_signatures(parts: list[Json], model: str) -> None:
    for part in parts:
        require(
            part.get("thoughtSignature", NO_SIGNATURE) in (NO_SIGNATURE, sign(model, part)),
            "Corrupted thought signature.",
        )
    for part in [part for part in parts if "functionCall" in part][:1]:
        require(
            "thoughtSignature" in part or not MODELS[model].is_version_3,
            "Function call is missing a thought_signature in functionCall parts.",
        )


def _functions(content: Json, kind: str) -> list[tuple[str, Any]]:
    return [(part[kind]["name"], part[kind].get("id")) for part in content["parts"] if kind in part]


def _check_call_pairs(contents: list[Json]) -> None:
    calls: list[tuple[str, Any]] = []
    role = "model"
    for content in contents:
        responses = _functions(content, "functionResponse")
        require(
            calls or not responses,
            "Please ensure that function response turn comes immediately after a function call "
            "turn.",
        )
        require(not calls or len(calls) == len(responses) == len(content["parts"]), _COUNT_MISMATCH)
        require(calls == responses, "Function responses must match their calls' names and ids.")
        calls = _functions(content, "functionCall")
        require(
            not calls or role == "user",
            "Please ensure that function call turn comes immediately after a user turn or after a "
            "function response turn.",
        )
        role = content["role"]
