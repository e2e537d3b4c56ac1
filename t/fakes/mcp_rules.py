"""What an MCP server demands of a POST, in each revision."""

import base64
from typing import Any, Optional

from .refusal import Headers, Json

NEWEST = "2026-07-28"
HANDSHAKES = ("2025-03-26", "2025-06-18", "2025-11-25")
LEGACY = "2024-11-05"
META = "io.modelcontextprotocol/"


class Rejection(Exception):
    """An HTTP status with a JSON-RPC error. It `is_fault` unless a sound client can earn it, as
    it does in finding out which revision the server speaks."""

    def __init__(
        self, status: int, code: int, message: str, is_fault: bool = True, data: Any = None
    ) -> None:
        super().__init__(f"{status} {message}")
        self.status, self.is_fault = status, is_fault
        self.error = {"code": code, "message": message} | ({"data": data} if data else {})


def demand(condition: object, message: str, code: int = -32600, status: int = 400) -> None:
    if not condition:
        raise Rejection(status, code, message)


def check_message(headers: Headers, message: Any) -> None:
    demand(headers.get("content-type", "").startswith("application/json"), "not JSON", status=415)
    demand(isinstance(message, dict) and message.get("jsonrpc") == "2.0", "not JSON-RPC 2.0")
    demand(isinstance(message.get("params", {}), dict), "params is no object")
    demand(type(message.get("id", 0)) in (int, str), "an id is a string or an integer")
    if message.get("method") == "tools/call":
        demand(isinstance(message["params"].get("arguments", {}), dict), "bad arguments", -32602)


def check_accept(headers: Headers) -> None:
    types = {each.strip() for each in headers.get("accept", "").split(",")}
    demand({"application/json", "text/event-stream"} <= types, "accept both types", status=406)


def check_initialize(params: Json) -> None:
    info = params.get("clientInfo", {})
    demand(params.get("protocolVersion") and isinstance(params.get("capabilities"), dict)
           and "name" in info and "version" in info, "bad params of initialize", -32602)


def _header(headers: Headers, name: str) -> Optional[str]:
    value = headers.get(name.lower())
    if value and value.startswith("=?base64?") and value.endswith("?="):
        return base64.b64decode(value[9:-2], validate=True).decode()
    demand(not value or value.isascii() and value.isprintable(), f"{name} needs base64", -32020)
    return value


def _check_marks(headers: Headers, schema: Json, value: Any) -> None:
    if "x-mcp-header" in schema:
        name = "Mcp-Param-" + schema["x-mcp-header"]
        spelled = str(value).lower() if isinstance(value, int) else value
        demand(_header(headers, name) == spelled, f"{name} differs from the body", -32020)
    for key, inner in schema.get("properties", {}).items():
        _check_marks(headers, inner, value.get(key) if isinstance(value, dict) else None)


def check_newest(headers: Headers, message: Json, schemas: dict[str, Json]) -> None:
    params = message.get("params", {})
    meta = params.get("_meta", {})
    if meta.get(META + "protocolVersion") != NEWEST:
        raise Rejection(400, -32022, "unsupported version", message["method"] != "initialize",
                        {"supported": [NEWEST]})
    demand(isinstance(meta.get(META + "clientCapabilities"), dict), "no capabilities", -32602)
    demand("mcp-session-id" not in headers, "this revision has no sessions")
    mirrored = {"MCP-Protocol-Version": NEWEST, "Mcp-Method": message["method"]}
    if message["method"] == "tools/call":
        mirrored["Mcp-Name"] = params["name"]
        _check_marks(headers, schemas.get(params["name"], {}), params.get("arguments"))
    for name, value in mirrored.items():
        demand(_header(headers, name) == value, f"{name} differs from the body", -32020)
