"""OpenAI's Chat Completions API on the wire."""

import base64
import json
import secrets
from typing import Any, Iterator, Optional

from . import openai_rules
from .dialect import Dialect, Options, Prompt, Stream, argument_fragments, data_event
from .embeddings import Embeddings
from .refusal import Headers, Json
from .responses import Responses
from .script import Thinking, ToolCall, Usage

DONE = b"data: [DONE]\n\n"
_FINISH_REASONS = {"end_turn": "stop", "tool_use": "tool_calls", "max_tokens": "length"}
_SYSTEM_ROLES = ("system", "developer")


class OpenAIStream(Stream):
    def __init__(self, body: Json, usage: Usage) -> None:
        super().__init__(body, usage)
        self._id = "chatcmpl-" + secrets.token_hex(12)
        self._calls = 0
        self._deltas: list[Json] = []

    def _chunk(self, choices: list[Json], usage: Optional[Json] = None) -> bytes:
        return data_event({
            "id": self._id, "object": "chat.completion.chunk", "created": 1767323045,
            "model": self.body["model"], "choices": choices, "usage": usage, "obfuscation": "x7",
        })

    def _delta(self, finish_reason: Optional[str] = None, **delta: Any) -> bytes:
        self._deltas.append(delta)
        return self._chunk([{"index": 0, "delta": delta, "finish_reason": finish_reason}])

    def start(self) -> bytes:
        return self._delta(role="assistant", content="", refusal=None)

    def ping(self) -> bytes:
        return b": keep-alive\n\n"

    def text(self, text: str) -> bytes:
        return self._delta(content=text)

    def thinking(self, step: Thinking) -> bytes:
        """OpenAI shows none."""
        return self._delta()

    def tool_call(self, step: ToolCall) -> bytes:
        parts: list[Json] = [
            {"index": self._calls, "function": {"arguments": piece}}
            for piece in argument_fragments(step)
        ]
        self._calls += 1
        call_id = "call_" + secrets.token_hex(12) if step.id is None else step.id
        parts[0].update(id=call_id, type="function")
        parts[0]["function"]["name"] = step.name
        return b"".join(self._delta(tool_calls=[part]) for part in parts)

    def _usage(self) -> Json:
        return {
            "prompt_tokens": self.usage.input,
            "completion_tokens": self.usage.output,
            "total_tokens": self.usage.input + self.usage.output,
            "prompt_tokens_details": {"cached_tokens": self.usage.cached,
                                      "cache_write_tokens": self.usage.cache_write},
            "completion_tokens_details": {"reasoning_tokens": self.usage.reasoning},
        }

    def finish(self, stop: str) -> bytes:
        ending = self._delta(finish_reason=_FINISH_REASONS.get(stop, stop))
        if self.body.get("stream_options", {}).get("include_usage"):
            ending += self._chunk([], self._usage())
        return ending + DONE

    def error(self, body: Json) -> bytes:
        return data_event(body)

    def _whole_calls(self) -> list[Json]:
        calls: list[Json] = []
        for part in [part for delta in self._deltas for part in delta.get("tool_calls", [])]:
            if "id" in part:
                calls.append({name: value for name, value in part.items() if name != "index"})
            else:
                calls[-1]["function"]["arguments"] += part["function"]["arguments"]
        return calls

    def whole(self, stop: str) -> Json:
        message: Json = {"role": "assistant", "content": None, "refusal": None, "annotations": []}
        for name in ("content", "reasoning", "reasoning_content"):
            if text := "".join(delta.get(name) or "" for delta in self._deltas):
                message[name] = text
        if calls := self._whole_calls():
            message["tool_calls"] = calls
        choice = {"index": 0, "message": message, "finish_reason": _FINISH_REASONS.get(stop, stop)}
        return {
            "id": self._id, "object": "chat.completion", "created": 1767323045,
            "model": self.body["model"], "choices": [choice], "usage": self._usage(),
        }


def _parts(message: Json) -> list[Json]:
    content = message.get("content") or []
    return [{"type": "text", "text": content}] if isinstance(content, str) else content


def _text_of(message: Json) -> str:
    return "".join(part["text"] for part in _parts(message))


def _dialogue(message: Json) -> Iterator[tuple[Any, ...]]:
    if message["role"] == "tool":
        yield "result", message["tool_call_id"], _text_of(message)
        return
    for part in _parts(message):
        if part["type"] == "text":
            yield message["role"], part["text"]
        elif part["type"] == "file":
            yield "pdf", base64.b64decode(part["file"]["file_data"].partition(";base64,")[2])
        else:
            head, _, data = part["image_url"]["url"].partition(";base64,")
            yield "image", head.removeprefix("data:"), base64.b64decode(data)
    for call in message.get("tool_calls") or []:
        function = call["function"]
        yield "call", call["id"], function["name"], json.loads(function["arguments"])


def _options(body: Json) -> Options:
    choice: Any = body.get("tool_choice")
    stop, form = body.get("stop") or [], body.get("response_format") or {}
    return Options(
        temperature=body.get("temperature"),
        top_p=body.get("top_p"),
        stop=(stop,) if isinstance(stop, str) else tuple(stop),
        tool_choice=(f"tool:{choice['function']['name']}" if isinstance(choice, dict)
                     else "any" if choice == "required" else choice),
        one_call=body.get("parallel_tool_calls") is False,
        schema=form.get("json_schema", {}).get("schema"),
        any_object=form.get("type") == "json_object",
        effort=body.get("reasoning_effort"),
    )


class OpenAI(Dialect):
    name = "openai"
    model = "gpt-4o"
    window = openai_rules.MODELS[model].window
    base_path = "/v1"
    path = "/v1/chat/completions"
    stream = OpenAIStream

    def route(self, path: str) -> Optional[Dialect]:
        return next((each for each in (self, Responses(), Embeddings()) if each.path == path), None)

    def check(self, headers: Headers, raw: bytes, api_key: str, path: str) -> Json:
        return openai_rules.check_request(headers, raw, api_key)

    def error_body(self, status: int, message: str, code: Optional[str]) -> Json:
        return openai_rules.error_body(status, message, code)

    def read_prompt(self, body: Json) -> Prompt:
        functions = [tool["function"] for tool in body.get("tools", [])]
        messages = body["messages"]
        return Prompt(
            model=body["model"],
            max_tokens=body.get("max_completion_tokens", body.get("max_tokens")),
            system="".join(_text_of(m) for m in messages if m["role"] in _SYSTEM_ROLES),
            tools=[(f["name"], f.get("description", ""), f.get("parameters")) for f in functions],
            dialogue=[i for m in messages if m["role"] not in _SYSTEM_ROLES for i in _dialogue(m)],
            options=_options(body),
        )
