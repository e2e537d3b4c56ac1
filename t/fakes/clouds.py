"""The vendors' models as Bedrock, Azure and Vertex AI serve them.

A cloud refuses what it does not take, and rewrites the rest as a request to the vendor, whose own
rules then apply.
"""

import json
import re
from typing import Callable, NamedTuple
from urllib.parse import parse_qs

from .certificates import Authority
from .provider import FakeProvider
from .refusal import Headers, Json, Refusal, only_fields, parse_body, require
from .reply import Request

DEPLOYMENTS = {
    "my-gpt": "gpt-6.2-sol", "my-chat": "o3", "my-embedder": "text-embedding-3-small",
    "my-claude": "claude-sonnet-5-6",
}
BEDROCK_IMAGE_MAX = 5 << 20  # As base64.
_KEY_HEADERS = ("authorization", "x-api-key", "api-key", "x-goog-api-key")


class Call(NamedTuple):
    path: str
    headers: Headers
    body: Json


def _key_in(call: Call, *names: str) -> str:
    shown = [name for name in _KEY_HEADERS if name in call.headers]
    require(len(shown) == 1 and shown[0] in names, "Access denied: no valid API key", 401)
    return call.headers[shown[0]].removeprefix("Bearer ")


def _with_key(call: Call, name: str, value: str) -> Headers:
    return {k: v for k, v in call.headers.items() if k not in _KEY_HEADERS} | {name: value}


def _match(pattern: str, path: str) -> re.Match[str]:
    match = re.fullmatch(pattern, path)
    if not match:
        raise Refusal(f"Resource not found: {path}", 404)
    return match


def _deployed(name: str) -> str:
    require(name in DEPLOYMENTS, "The API deployment for this resource does not exist.", 404)
    return DEPLOYMENTS[name]


def _claude(call: Call, model: str, *key_headers: str) -> Call:
    path = _match("/anthropic(/v1/messages.*)", call.path)[1]
    headers = _with_key(call, "x-api-key", _key_in(call, *key_headers))
    return Call(path, headers, call.body | {"model": model})


def _bedrock(call: Call, prefix: str) -> Call:
    match = re.fullmatch(prefix + r"anthropic\.(.+)", call.body.get("model", ""))
    if not match:
        raise Refusal("The provided model identifier is invalid.")
    for data in re.findall(r'"data": "([^"]*)"', json.dumps(call.body)):
        require(len(data) <= BEDROCK_IMAGE_MAX, "image exceeds 5 MB maximum")
    return _claude(call, match[1], "x-api-key", "authorization")


def bedrock_runtime(call: Call) -> Call:
    """It wants the id of an inference profile."""
    return _bedrock(call, r"(?:global|us|eu)\.")


def bedrock_mantle(call: Call) -> Call:
    return _bedrock(call, "")


def azure_claude(call: Call) -> Call:
    return _claude(call, _deployed(call.body.get("model", "")), "x-api-key", "api-key")


def azure_openai(call: Call) -> Call:
    path, _, query = call.path.partition("?")
    version = parse_qs(query).get("api-version", [""])[0]
    name = call.body.get("model", "")
    if path.startswith("/openai/v1/"):
        require(version in ("", "v1", "preview"), "API version not supported")
        method, key = path.removeprefix("/openai/v1"), _key_in(call, "api-key", "authorization")
    else:
        require(re.fullmatch(r"\d{4}-\d\d-\d\d(-preview)?", version), "Resource not found", 404)
        method, key = "/responses", _key_in(call, "api-key")
        if path == "/openai/responses":
            require(version >= "2025-03-01", "Azure OpenAI Responses API is enabled only for "
                    "api-version 2025-03-01-preview and later")
        else:
            pattern = "/openai/deployments/([^/]+)(/chat/completions|/embeddings)"
            name, method = _match(pattern, path).groups()
    headers = _with_key(call, "authorization", f"Bearer {key}")
    return Call("/v1" + method, headers, call.body | {"model": _deployed(name)})


def vertex(call: Call) -> Call:
    pattern = "/(v1|v1beta1)(?:/projects/[^/]+/locations/[^/]+)?/publishers/google(/models/.+)"
    version, method = _match(pattern, call.path).groups()
    _key_in(call, "x-goog-api-key")
    fields, body = "contents systemInstruction tools generationConfig", call.body
    if method.endswith(":countTokens"):
        only_fields(body, fields, "")
        body = {"generateContentRequest": body | {"model": method[1:].partition(":")[0]}}
    else:
        only_fields(body, fields + " toolConfig safetySettings cachedContent labels", "")
    for content in call.body.get("contents", []) if version == "v1" else []:
        for part in content["parts"]:
            require("id" not in part.get("functionCall", part.get("functionResponse", {})),
                    'Invalid JSON payload received. Unknown name "id": Cannot find field.')
    return Call("/v1beta" + method, call.headers, body)


# By host: the vendor, and the cloud's rules. The vendors' own hosts need none.
HOSTS: dict[str, tuple[str, Callable[[Call], Call]]] = {
    "bedrock-runtime.us-east-1.amazonaws.com": ("anthropic", bedrock_runtime),
    "bedrock-mantle.us-east-1.api.aws": ("anthropic", bedrock_mantle),
    "my-resource.services.ai.azure.com": ("anthropic", azure_claude),
    "my-resource.openai.azure.com": ("openai", azure_openai),
    "aiplatform.googleapis.com": ("gemini", vertex),
    "europe-west4-aiplatform.googleapis.com": ("gemini", vertex),
    "api.anthropic.com": ("anthropic", lambda call: call),
    "api.openai.com": ("openai", lambda call: call),
    "generativelanguage.googleapis.com": ("gemini", lambda call: call),
}


class FakeCloud(FakeProvider):
    """`calls` has each request as it came, and `requests` as the vendor's model sees it."""

    def __init__(self, host: str, tls: Authority) -> None:
        vendor, self._to_vendor = HOSTS[host]
        self.calls: list[Call] = []
        self.ca = tls.ca
        super().__init__(vendor, tls.server_context())

    def _read(self, path: str, headers: Headers, raw: bytes) -> Request:
        self.calls.append(Call(path, headers, parse_body(headers, raw, "Malformed request")))
        call = self._to_vendor(self.calls[-1])
        return super()._read(call.path, call.headers, json.dumps(call.body).encode())
