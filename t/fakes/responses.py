"""OpenAI's Responses API on the wire."""

import base64
import itertools
import json
import secrets
from typing import Any, Iterator, Optional

from . import openai_rules, responses_rules
from .dialect import Dialect, Options, Prompt, Stream, argument_fragments, named_event
from .refusal import Headers, Json
from .script import Thinking, ToolCall, Usage

_SYSTEM_ROLES = ("system", "developer")
_MODELS_WITH_PHASES = ("gpt-5.", "gpt-6")
# For a function and for a custom tool: the call's type, its id's prefix, and its input's name.
_FUNCTION_CALL = ("function_call", "fc", "arguments")
_CUSTOM_CALL = ("custom_tool_call", "ctc", "input")


def _new_id(prefix: str) -> str:
    return f"{prefix}_{secrets.token_hex(12)}"


def _tools_of(body: Json) -> Iterator[Json]:
    """Each tool that has a name, wherever the request offers it."""
    holders = [body, *(body["input"] if isinstance(body.get("input"), list) else [])]
    for holder in holders:
        for tool in holder.get("tools") or []:
            yield from (each for each in tool.get("tools", [tool]) if "name" in each)


class ResponsesStream(Stream):
    def __init__(self, body: Json, usage: Usage) -> None:
        super().__init__(body, usage)
        self._id = _new_id("resp")
        self._numbers = itertools.count()
        self._items: list[Json] = []
        self._reasoning_id = ""  # Of the latest reasoning item.
        self._text: Optional[Json] = None  # The part of the message that is being written.

    def _event(self, kind: str, **members: Any) -> bytes:
        return named_event(f"response.{kind}", sequence_number=next(self._numbers), **members)

    def _item_event(self, kind: str, **members: Any) -> bytes:
        item_id, index = self._items[-1]["id"], len(self._items) - 1
        return self._event(kind, item_id=item_id, output_index=index, **members)

    def _open(self, item: Json, **blank: Any) -> bytes:
        closing = self._close_message("commentary")
        if item["type"] == "reasoning":
            self._reasoning_id = item["id"]
        elif self._reasoning_id:
            item["id"] = responses_rules.tied_id(item["id"], self._reasoning_id)
        index = len(self._items)
        self._items.append(item)
        return closing + self._event("output_item.added", output_index=index, item=item | blank)

    def _close(self) -> bytes:
        index = len(self._items) - 1
        return self._event("output_item.done", output_index=index, item=self._items[index])

    def _close_message(self, phase: str) -> bytes:
        part, self._text = self._text, None
        if part is None:
            return b""
        if self.body["model"].startswith(_MODELS_WITH_PHASES):
            self._items[-1]["phase"] = phase
        return (
            self._item_event("output_text.done", content_index=0, text=part["text"], logprobs=[])
            + self._item_event("content_part.done", content_index=0, part=part)
            + self._close()
        )

    def _response(self, status: str, **members: Any) -> Json:
        return {
            "id": self._id, "object": "response", "created_at": 1767323045, "status": status,
            "error": None, "incomplete_details": None, "model": self.body["model"],
            "output": self._items, "store": self.body.get("store", True), "usage": None, **members,
        }

    def start(self) -> bytes:
        return self._event("created", response=self._response("in_progress")) + self.ping()

    def ping(self) -> bytes:
        return self._event("in_progress", response=self._response("in_progress", output=[]))

    def text(self, text: str) -> bytes:
        opening = b""
        if self._text is None:
            part = {"type": "output_text", "text": "", "annotations": [], "logprobs": []}
            item = {
                "id": _new_id("msg"), "type": "message", "status": "completed",
                "role": "assistant", "content": [part],
            }
            opening = self._open(item, status="in_progress", content=[])
            opening += self._item_event("content_part.added", content_index=0, part=part)
            self._text = part
        self._text["text"] += text
        delta = self._item_event("output_text.delta", content_index=0, delta=text, logprobs=[])
        return opening + delta

    def thinking(self, step: Thinking) -> bytes:
        """The encrypted content is whole only in the event that closes the item."""
        summary = [{"type": "summary_text", "text": step.text}] if step.text else []
        content = responses_rules.encrypt(secrets.token_hex(16))
        item = {"id": _new_id("rs"), "type": "reasoning", "summary": summary}
        item["encrypted_content"] = content
        events = self._open(item, summary=[], encrypted_content=content[:8])
        for part in summary:
            for kind, members in [
                ("part.added", {"part": part | {"text": ""}}), ("text.delta", {"delta": step.text}),
                ("text.done", {"text": step.text}), ("part.done", {"part": part}),
            ]:
                events += self._item_event(f"reasoning_summary_{kind}", summary_index=0, **members)
        return events + self._close()

    def tool_call(self, step: ToolCall) -> bytes:
        custom = [tool["name"] for tool in _tools_of(self.body) if tool.get("type") == "custom"]
        kind, prefix, member = _CUSTOM_CALL if step.name in custom else _FUNCTION_CALL
        fragments = argument_fragments(step)[1:] or ["{}"]
        item = {
            "id": _new_id(prefix), "type": kind, "status": "completed", "name": step.name,
            "call_id": _new_id("call") if step.id is None else step.id, member: "".join(fragments),
        }
        events = self._open(item, status="in_progress", **{member: ""})
        for piece in fragments:
            events += self._item_event(f"{kind}_{member}.delta", delta=piece)
        events += self._item_event(f"{kind}_{member}.done", **{member: item[member]})
        return events + self._close()

    def finish(self, stop: str) -> bytes:
        response = self.whole(stop)
        closing = self._close_message("final_answer")
        return closing + self._event(response["status"], response=response)

    def error(self, body: Json) -> bytes:
        error = body["error"]
        failure = {"code": error["code"] or "server_error", "message": error["message"]}
        return self._event("failed", response=self._response("failed", error=failure))

    def whole(self, stop: str) -> Json:
        usage = {
            "input_tokens": self.usage.input,
            "input_tokens_details": {
                "cached_tokens": self.usage.cached, "cache_write_tokens": self.usage.cache_write,
            },
            "output_tokens": self.usage.output,
            "output_tokens_details": {"reasoning_tokens": self.usage.reasoning},
            "total_tokens": self.usage.input + self.usage.output,
        }
        if stop in ("end_turn", "tool_use"):
            return self._response("completed", usage=usage)
        reason = "max_output_tokens" if stop == "max_tokens" else stop
        return self._response("incomplete", usage=usage, incomplete_details={"reason": reason})


def _parts(content: Any) -> list[Json]:
    return [{"type": "input_text", "text": content}] if isinstance(content, str) else content


def _text_of(content: Any) -> str:
    return "".join(part.get("text", "") for part in _parts(content))


def _dialogue(item: Json) -> Iterator[tuple[Any, ...]]:
    if item["type"] == "reasoning":
        yield "thinking", _text_of(item["summary"])
    elif item["type"] == "function_call":
        yield "call", item["call_id"], item["name"], json.loads(item["arguments"])
    elif item["type"] == "custom_tool_call":
        yield "call", item["call_id"], item["name"], item["input"]
    elif "output" in item:
        yield "result", item["call_id"], _text_of(item["output"])
    for part in _parts(item["content"] if item["type"] == "message" else item.get("output", [])):
        if part["type"] == "input_image":
            head, _, data = part["image_url"].partition(";base64,")
            yield "image", head.removeprefix("data:"), base64.b64decode(data)
        elif part["type"] == "input_file" and "file_data" in part:
            yield "pdf", base64.b64decode(part["file_data"].partition(";base64,")[2])
        elif "text" in part and "role" in item:
            yield item["role"], part["text"]


def _options(body: Json) -> Options:
    choice: Any = body.get("tool_choice")
    form = (body.get("text") or {}).get("format") or {}
    return Options(
        temperature=body.get("temperature"),
        top_p=body.get("top_p"),
        tool_choice=(f"tool:{choice.get('name')}" if isinstance(choice, dict)
                     else "any" if choice == "required" else choice),
        one_call=body.get("parallel_tool_calls") is False,
        schema=form.get("schema"),
        any_object=form.get("type") == "json_object",
        effort=(body.get("reasoning") or {}).get("effort"),
        summaries="summary" in (body.get("reasoning") or {}),
    )


class Responses(Dialect):
    name = "openai"
    api = "responses"
    model = "o3"
    window = openai_rules.MODELS[model].window
    base_path = "/v1"
    path = "/v1/responses"
    stream = ResponsesStream

    def check(self, headers: Headers, raw: bytes, api_key: str, path: str) -> Json:
        return responses_rules.check_request(headers, raw, api_key)

    def error_body(self, status: int, message: str, code: Optional[str]) -> Json:
        return openai_rules.error_body(status, message, code)

    def read_prompt(self, body: Json) -> Prompt:
        items = responses_rules.items_of(body)
        messages = [item for item in items if item["type"] == "message"]
        system = [_text_of(m["content"]) for m in messages if m["role"] in _SYSTEM_ROLES]
        tools = _tools_of(body)
        return Prompt(
            model=body["model"],
            max_tokens=body.get("max_output_tokens"),
            system="".join([body.get("instructions") or "", *system]),
            tools=[(t["name"], t.get("description", ""), t.get("parameters")) for t in tools],
            dialogue=[e for i in items if i.get("role") not in _SYSTEM_ROLES for e in _dialogue(i)],
            options=_options(body),
        )
