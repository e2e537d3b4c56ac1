"""Each vendor's protocol from an agent's side: writes requests, and reads answers."""

import json
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Optional, Sequence

from fakes.gemini_rules import NO_SIGNATURE

Json = dict[str, Any]

MAX_TOKENS = 1024  # Messages needs a limit; the other requests have none.
SCHEMA = {"type": "object", "properties": {"command": {"type": "string"}}}


class Call(NamedTuple):
    id: Optional[str]  # Gemini's calls may have none.
    name: str
    input: Any  # Parsed; the text itself if that is not JSON.


@dataclass
class Answer:
    text: str = ""
    calls: list[Call] = field(default_factory=list)
    messages: list[Json] = field(default_factory=list)  # To append to the history.
    ended: bool = False  # The protocol's proper ending has come.


def _parsed(text: str) -> Any:
    try:
        return json.loads(text or "{}")
    except ValueError:
        return text


class Protocol(ABC):
    name: str
    provider: str  # The fake that speaks it.
    route: str
    history_field = "messages"

    def path(self, stream: bool = False, model: str = "main") -> str:
        return self.route

    def headers(self, token: Optional[str]) -> dict[str, Optional[str]]:
        return {"authorization": token and f"Bearer {token}"}

    def streamed(self, body: Json) -> Json:
        return body | {"stream": True}

    def request(
        self, *history: Any, system: str = "", tools: Sequence[Json] = (), **fields: Any
    ) -> Json:
        """A string in `history` is a user's message. `fields` are added to the body."""
        messages = [self.user(m) if isinstance(m, str) else m for m in history or ["Hi"]]
        body = self._body(messages, system)
        return body | ({"tools": list(tools)} if tools else {}) | fields

    def user(self, text: str) -> Json:
        return {"role": "user", "content": text}

    def assistant(self, text: str) -> Json:
        return {"role": "assistant", "content": text}

    @abstractmethod
    def _body(self, messages: list[Json], system: str) -> Json: ...

    @abstractmethod
    def tool(self, name: str = "bash") -> Json: ...

    @abstractmethod
    def call(self, call: Call) -> Json:
        """An assistant's message with that call."""

    @abstractmethod
    def result(self, call: Call, text: str) -> Json: ...

    @abstractmethod
    def read_whole(self, body: Json) -> Answer: ...

    @abstractmethod
    def read_stream(self, events: list[Any]) -> Answer:
        """Takes the data of each event so far."""


class Messages(Protocol):
    name = "messages"
    provider = "anthropic"
    route = "/v1/messages"

    def headers(self, token: Optional[str]) -> dict[str, Optional[str]]:
        return {"x-api-key": token, "anthropic-version": "2023-06-01"}

    def _body(self, messages: list[Json], system: str) -> Json:
        body = {"model": "main", "max_tokens": MAX_TOKENS, "messages": messages}
        return body | ({"system": system} if system else {})

    def tool(self, name: str = "bash") -> Json:
        return {"name": name, "input_schema": SCHEMA}

    def call(self, call: Call) -> Json:
        return {"role": "assistant", "content": [{"type": "tool_use", **call._asdict()}]}

    def result(self, call: Call, text: str) -> Json:
        block = {"type": "tool_result", "tool_use_id": call.id, "content": text}
        return {"role": "user", "content": [block]}

    def read_whole(self, body: Json) -> Answer:
        blocks = body["content"]
        return Answer(
            "".join(block.get("text", "") for block in blocks),
            [Call(b["id"], b["name"], b["input"]) for b in blocks if b["type"] == "tool_use"],
            [{"role": "assistant", "content": blocks}],
            bool(body["stop_reason"]),
        )

    def read_stream(self, events: list[Any]) -> Answer:
        blocks: list[Json] = []
        for event in events:
            if event["type"] == "content_block_start":
                blocks.append(dict(event["content_block"]))
            elif event["type"] == "content_block_delta":
                block = blocks[event["index"]]
                for name in event["delta"].keys() - {"type"}:
                    block[name] = block.get(name, "") + event["delta"][name]
        for block in blocks:
            if "partial_json" in block:
                block["input"] = _parsed(block.pop("partial_json"))
        ended = any(event["type"] == "message_stop" for event in events)
        return self.read_whole({"content": blocks, "stop_reason": ended})


class Chat(Protocol):
    name = "chat"
    provider = "openai"
    route = "/v1/chat/completions"

    def _body(self, messages: list[Json], system: str) -> Json:
        opening = [{"role": "system", "content": system}] if system else []
        return {"model": "main", "messages": opening + messages}

    def tool(self, name: str = "bash") -> Json:
        return {"type": "function", "function": {"name": name, "parameters": SCHEMA}}

    def call(self, call: Call) -> Json:
        function = {"name": call.name, "arguments": json.dumps(call.input)}
        calls = [{"id": call.id, "type": "function", "function": function}]
        return {"role": "assistant", "content": None, "tool_calls": calls}

    def result(self, call: Call, text: str) -> Json:
        return {"role": "tool", "tool_call_id": call.id, "content": text}

    def _answer(self, text: Optional[str], calls: list[Json], ended: bool) -> Answer:
        message = {"role": "assistant", "content": text} | ({"tool_calls": calls} if calls else {})
        functions = [(call["id"], call["function"]) for call in calls]
        read = [Call(call_id, f["name"], _parsed(f["arguments"])) for call_id, f in functions]
        return Answer(text or "", read, [message], ended)

    def read_whole(self, body: Json) -> Answer:
        message = body["choices"][0]["message"]
        return self._answer(message["content"], message.get("tool_calls", []), True)

    def read_stream(self, events: list[Any]) -> Answer:
        chunks = [event for event in events if event != "[DONE]"]
        deltas = [c.get("delta", {}) for chunk in chunks for c in chunk.get("choices", [])]
        calls: list[Json] = []
        for part in [part for delta in deltas for part in delta.get("tool_calls", [])]:
            if "id" in part:
                function = {"name": part["function"]["name"], "arguments": ""}
                calls.append({"id": part["id"], "type": "function", "function": function})
            calls[-1]["function"]["arguments"] += part["function"].get("arguments", "")
        text = "".join(delta.get("content") or "" for delta in deltas)
        return self._answer(text or None, calls, "[DONE]" in events)


class Responses(Protocol):
    name = "responses"
    provider = "openai"
    route = "/v1/responses"
    history_field = "input"

    def _body(self, messages: list[Json], system: str) -> Json:
        return {"model": "main", "input": messages} | ({"instructions": system} if system else {})

    def tool(self, name: str = "bash") -> Json:
        return {"type": "function", "name": name, "parameters": SCHEMA}

    def call(self, call: Call) -> Json:
        item = {"type": "function_call", "call_id": call.id, "name": call.name}
        return item | {"arguments": json.dumps(call.input)}

    def result(self, call: Call, text: str) -> Json:
        return {"type": "function_call_output", "call_id": call.id, "output": text}

    def read_whole(self, body: Json) -> Answer:
        items = body["output"]
        parts = [part for item in items if item["type"] == "message" for part in item["content"]]
        calls = [
            Call(item["call_id"], item["name"], _parsed(item.get("arguments", item.get("input"))))
            for item in items if "call_id" in item
        ]
        return Answer("".join(part.get("text", "") for part in parts), calls, items, True)

    def read_stream(self, events: list[Any]) -> Answer:
        def of_type(kind: str) -> list[Json]:
            return [event for event in events if event.get("type") == f"response.{kind}"]

        answer = self.read_whole({"output": [e["item"] for e in of_type("output_item.done")]})
        answer.text = "".join(event["delta"] for event in of_type("output_text.delta"))
        answer.ended = bool(of_type("completed") + of_type("incomplete"))
        return answer


class Gemini(Protocol):
    name = "gemini"
    provider = "gemini"
    history_field = "contents"

    def path(self, stream: bool = False, model: str = "main") -> str:
        method = "streamGenerateContent?alt=sse" if stream else "generateContent"
        return f"/v1beta/models/{model}:{method}"

    def headers(self, token: Optional[str]) -> dict[str, Optional[str]]:
        return {"x-goog-api-key": token}

    def streamed(self, body: Json) -> Json:
        return body

    def _body(self, messages: list[Json], system: str) -> Json:
        instruction = {"systemInstruction": {"parts": [{"text": system}]}} if system else {}
        return {"contents": messages} | instruction

    def user(self, text: str) -> Json:
        return {"role": "user", "parts": [{"text": text}]}

    def assistant(self, text: str) -> Json:
        return {"role": "model", "parts": [{"text": text}]}

    def tool(self, name: str = "bash") -> Json:
        return {"functionDeclarations": [{"name": name, "parametersJsonSchema": SCHEMA}]}

    def _naming(self, call: Call) -> Json:
        return {"name": call.name} | ({"id": call.id} if call.id else {})

    def call(self, call: Call) -> Json:
        part = {"functionCall": self._naming(call) | {"args": call.input}}
        return {"role": "model", "parts": [part | {"thoughtSignature": NO_SIGNATURE}]}

    def result(self, call: Call, text: str) -> Json:
        response = self._naming(call) | {"response": {"output": text}}
        return {"role": "user", "parts": [{"functionResponse": response}]}

    def read_whole(self, body: Json) -> Answer:
        return self.read_stream([body])

    def read_stream(self, events: list[Any]) -> Answer:
        candidates = [candidate for event in events for candidate in event.get("candidates", [])]
        parts = [part for each in candidates for part in each.get("content", {}).get("parts", [])]
        calls = [part["functionCall"] for part in parts if "functionCall" in part]
        return Answer(
            "".join(part.get("text", "") for part in parts if not part.get("thought")),
            [Call(call.get("id"), call["name"], call.get("args", {})) for call in calls],
            [{"role": "model", "parts": [part for part in parts if part != {"text": ""}]}],
            any("finishReason" in candidate for candidate in candidates),
        )


PROTOCOLS = {each.name: each for each in (Messages(), Chat(), Responses(), Gemini())}
