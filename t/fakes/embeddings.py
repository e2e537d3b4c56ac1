"""OpenAI's embeddings API: what it refuses, and its answer."""

import base64
import hashlib
import struct
from typing import Any, Optional

from . import openai_rules
from .dialect import Prompt
from .refusal import Headers, Json, count_tokens, field, require
from .responses import Responses

MODELS = ("text-embedding-3-small", "text-embedding-3-large")
MAX_INPUTS = 2048
DIMENSIONS = 8  # Unless the request has its own number.


def vector(item: Any, dimensions: int = DIMENSIONS) -> list[float]:
    """Each number is exact as a 32-bit float."""
    return [(byte - 128) / 128 for byte in hashlib.shake_256(str(item).encode()).digest(dimensions)]


def _inputs(body: Json) -> list[Any]:
    """A string or a list of tokens is one input."""
    given = body["input"]
    is_one = isinstance(given, str) or all(isinstance(token, int) for token in given)
    return [given] if is_one else given


class Embeddings(Responses):
    model = MODELS[0]
    window = 8192
    path = "/v1/embeddings"

    def check(self, headers: Headers, raw: bytes, api_key: str, path: str) -> Json:
        fields = "model input encoding_format dimensions user"
        body = openai_rules.open_request(headers, raw, api_key, fields, MODELS)
        field(body, "input", (str, list), "")
        inputs = _inputs(body)
        require(all(inputs) and len(inputs) <= MAX_INPUTS, "'$.input' is invalid.")
        require(
            max(map(count_tokens, inputs)) <= self.window,
            f"This model's maximum context length is {self.window} tokens.",
        )
        require(body.get("encoding_format", "float") in ("float", "base64"), "Invalid format.")
        return body

    def computed_answer(self, body: Json, path: str) -> Optional[Json]:
        data = []
        for index, item in enumerate(_inputs(body)):
            numbers: Any = vector(item, body.get("dimensions", DIMENSIONS))
            if body.get("encoding_format") == "base64":
                numbers = base64.b64encode(struct.pack(f"<{len(numbers)}f", *numbers)).decode()
            data.append({"object": "embedding", "index": index, "embedding": numbers})
        tokens = count_tokens(body["input"])
        usage = {"prompt_tokens": tokens, "total_tokens": tokens}
        return {"object": "list", "data": data, "model": body["model"], "usage": usage}

    def read_prompt(self, body: Json) -> Prompt:
        return Prompt(body["model"], None, "", [], [("user", item) for item in _inputs(body)])
