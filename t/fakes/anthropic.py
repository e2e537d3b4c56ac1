"""Anthropic's Messages API on the wire."""

import base64
import json
import secrets
from typing import Any, Iterator, Optional

from . import anthropic_rules
from .anthropic_thinking import as_blocks, sign
from .dialect import Dialect, Options, Prompt, Stream, argument_fragments
from .dialect import named_event as event
from .refusal import Headers, Json, count_tokens
from .script import Thinking, ToolCall, Usage

_COUNT_PATH = "/v1/messages/count_tokens"
_ERROR_TYPES = {
    400: "invalid_request_error",
    401: "authentication_error",
    402: "billing_error",
    403: "permission_error",
    404: "not_found_error",
    413: "request_too_large",
    429: "rate_limit_error",
    504: "timeout_error",
    529: "overloaded_error",
}


class AnthropicStream(Stream):
    def __init__(self, body: Json, usage: Usage) -> None:
        super().__init__(body, usage)
        self._blocks: list[Json] = []  # As a client must send them back.

    def _open(self, block: Json, **blank: Any) -> bytes:
        closing = self._close()
        self._blocks.append(block)
        index = len(self._blocks) - 1
        return closing + event("content_block_start", index=index, content_block=block | blank)

    def _close(self) -> bytes:
        return event("content_block_stop", index=len(self._blocks) - 1) if self._blocks else b""

    def _delta(self, kind: str, **members: str) -> bytes:
        delta = {"type": kind, **members}
        return event("content_block_delta", index=len(self._blocks) - 1, delta=delta)

    def _message(self, content: list[Json], stop: Optional[str], output_tokens: int) -> Json:
        uncached = self.usage.input - self.usage.cached
        usage = {
            "input_tokens": uncached - self.usage.cache_write,
            "cache_creation_input_tokens": self.usage.cache_write,
            "cache_read_input_tokens": self.usage.cached,
            "output_tokens": output_tokens,
            "output_tokens_details": {"thinking_tokens": self.usage.reasoning} if stop else None,
        }
        return {
            "id": "msg_" + secrets.token_hex(12), "type": "message", "role": "assistant",
            "model": self.body["model"], "content": content, "stop_reason": stop, "usage": usage,
        }

    def start(self) -> bytes:
        return event("message_start", message=self._message([], None, 1))

    def ping(self) -> bytes:
        return event("ping")

    def text(self, text: str) -> bytes:
        opening = b""
        if not self._blocks or self._blocks[-1]["type"] != "text":
            opening = self._open({"type": "text", "text": ""})
        self._blocks[-1]["text"] += text
        return opening + self._delta("text_delta", text=text)

    def thinking(self, step: Thinking) -> bytes:
        if step.redacted:
            data = sign(self.body, self._blocks, {})
            return self._open({"type": "redacted_thinking", "data": data})
        block = {"type": "thinking", "thinking": step.text}
        block["signature"] = sign(self.body, self._blocks, block)
        return (
            self._open(block, thinking="", signature="")
            + self._delta("thinking_delta", thinking=step.text)
            + self._delta("signature_delta", signature=block["signature"])
        )

    def tool_call(self, step: ToolCall) -> bytes:
        fragments = argument_fragments(step)
        try:
            parsed = json.loads("".join(fragments))
        except ValueError:
            parsed = {}
        call_id = "toolu_" + secrets.token_hex(12) if step.id is None else step.id
        block = {"type": "tool_use", "id": call_id, "name": step.name, "input": parsed}
        opening = self._open(block, input={})
        deltas = [self._delta("input_json_delta", partial_json=piece) for piece in fragments]
        return opening + b"".join(deltas)

    def finish(self, stop: str) -> bytes:
        delta = {"stop_reason": stop, "stop_sequence": None}
        usage = {"input_tokens": None, "output_tokens": self.usage.output,
                 "output_tokens_details": {"thinking_tokens": self.usage.reasoning}}
        ending = event("message_delta", delta=delta, usage=usage) + event("message_stop")
        return self._close() + ending

    def error(self, body: Json) -> bytes:
        return event("error", error=body["error"])

    def whole(self, stop: str) -> Json:
        return self._message(self._blocks, stop, self.usage.output) | {"stop_sequence": None}


def _text_of(content: Any) -> str:
    return "".join(block.get("text", "") for block in as_blocks(content))


def _dialogue(role: str, content: Any) -> Iterator[tuple[Any, ...]]:
    for block in as_blocks(content):
        if block["type"] == "text":
            yield role, block["text"]
        elif block["type"] == "image":
            source = block["source"]
            yield "image", source["media_type"], base64.b64decode(source["data"])
        elif block["type"] == "document":
            source = block["source"]
            is_pdf = source.get("type") == "base64"
            yield ("pdf", base64.b64decode(source["data"])) if is_pdf else ("document", source)
        elif block["type"] == "tool_use":
            yield "call", block["id"], block["name"], block["input"]
        elif block["type"] == "tool_result":
            inner = as_blocks(block.get("content", []))
            yield "result", block["tool_use_id"], _text_of(inner)
            yield from _dialogue(role, [part for part in inner if part["type"] != "text"])
        else:
            yield "thinking", block.get("thinking", "")


def _options(body: Json) -> Options:
    choice, thinking = body.get("tool_choice", {}), body.get("thinking", {})
    config = body.get("output_config", {})
    return Options(
        temperature=body.get("temperature"),
        top_p=body.get("top_p"),
        stop=tuple(body.get("stop_sequences", [])),
        tool_choice=f"tool:{choice['name']}" if "name" in choice else choice.get("type"),
        one_call=choice.get("disable_parallel_tool_use", False),
        schema=config.get("format", {}).get("schema"),
        effort="none" if thinking.get("type") == "disabled" else config.get("effort"),
        budget=thinking.get("budget_tokens"),
        summaries=thinking.get("display") == "summarized",
    )


class Anthropic(Dialect):
    name = "anthropic"
    model = "claude-sonnet-5-5"
    window = anthropic_rules.MODELS[model].window
    base_path = ""
    path = "/v1/messages"
    stream = AnthropicStream

    def route(self, path: str) -> Optional[Dialect]:
        return self if path.removesuffix("?beta=true") in (self.path, _COUNT_PATH) else None

    def check(self, headers: Headers, raw: bytes, api_key: str, path: str) -> Json:
        return anthropic_rules.check_request(headers, raw, api_key, path.startswith(_COUNT_PATH))

    def computed_answer(self, body: Json, path: str) -> Optional[Json]:
        return {"input_tokens": count_tokens(body)} if path.startswith(_COUNT_PATH) else None

    def error_body(self, status: int, message: str, code: Optional[str]) -> Json:
        error: Json = {"type": _ERROR_TYPES.get(status, "api_error"), "message": message}
        if code:
            error["details"] = {"error_code": code}
        return {"type": "error", "error": error, "request_id": "req_" + secrets.token_hex(12)}

    def read_prompt(self, body: Json) -> Prompt:
        tools = body.get("tools", [])
        return Prompt(
            model=body["model"],
            max_tokens=body.get("max_tokens"),
            system=_text_of(body.get("system", "")),
            tools=[(t["name"], t.get("description", ""), t["input_schema"]) for t in tools],
            dialogue=[i for m in body["messages"] for i in _dialogue(m["role"], m["content"])],
            options=_options(body),
        )
