"""What the request checkers of all providers share."""

import json
from typing import Any, Mapping, Optional

Json = dict[str, Any]
Headers = Mapping[str, str]  # Names are in lower case.


class Refusal(Exception):
    """A request that the real service would not answer. The fake gives it the vendor's shape."""

    def __init__(self, message: str, status: int = 400, code: Optional[str] = None) -> None:
        super().__init__(message)
        self.message = message
        self.status = status
        self.code = code


def require(holds: Any, message: str, status: int = 400, code: Optional[str] = None) -> None:
    if not holds:
        raise Refusal(message, status, code)


def field(parent: Any, name: str, kind: Any, place: str) -> Any:
    """Returns a required member of a JSON object; `place` is the object's path."""
    path = f"{place}.{name}".lstrip(".")
    require(isinstance(parent, dict), f"{place}: Input should be a valid dictionary")
    require(name in parent, f"{path}: Field required")
    value = parent[name]
    is_stray_bool = isinstance(value, bool) and kind is not bool
    require(isinstance(value, kind) and not is_stray_bool, f"{path}: Input has the wrong type")
    return value


def only_fields(parent: Json, names: str, place: str) -> None:
    """`names` holds the permitted members, separated by spaces."""
    for name in parent.keys() - set(names.split()):
        raise Refusal(f"{place}.{name}: Extra inputs are not permitted".lstrip("."))


def parse_body(headers: Headers, raw: bytes, complaint: str) -> Json:
    """Stricter than json.loads, which takes NaN and lone surrogates."""
    require(headers.get("content-type", "").startswith("application/json"), complaint)
    try:
        body = json.loads(raw.decode("utf-8"))
        json.dumps(body, ensure_ascii=False, allow_nan=False).encode("utf-8")
    except ValueError as error:
        raise Refusal(f"{complaint}: {error}") from None
    require(isinstance(body, dict), complaint)
    return body


def count_tokens(value: Any) -> int:
    """About four characters of text to a token, and a flat price for an image or a PDF."""
    if isinstance(value, dict):
        if (value.get("type") in ("image", "image_url", "base64", "file", "input_image",
                                  "input_file")
                or "inlineData" in value):
            return 1000
        return count_tokens(list(value.values()))
    if isinstance(value, list):
        return sum(map(count_tokens, value))
    return len(str(value)) // 4 + 1
