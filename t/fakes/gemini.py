"""Google's Gemini API on the wire."""

import base64
import json
from typing import Any, Iterator, Optional

from . import gemini_rules, pdfs
from .dialect import Dialect, Options, Prompt, Stream, data_event
from .refusal import Headers, Json, count_tokens
from .script import Thinking, ToolCall, Usage

_STATUSES = {
    400: "INVALID_ARGUMENT",
    401: "UNAUTHENTICATED",
    403: "PERMISSION_DENIED",
    404: "NOT_FOUND",
    429: "RESOURCE_EXHAUSTED",
    503: "UNAVAILABLE",
    504: "DEADLINE_EXCEEDED",
}
_FINISH_REASONS = {"end_turn": "STOP", "tool_use": "STOP", "max_tokens": "MAX_TOKENS"}
_ARGUMENTS = "\0arguments"  # Marks the place for text whose numbers must keep their spelling.


class GeminiStream(Stream):
    """As Gemini 3 does, it signs the first call, or else an empty part at the end."""

    def __init__(self, body: Json, usage: Usage) -> None:
        super().__init__(body, usage)
        self._called = self._malformed = False
        self._responses: list[Json] = []

    def _response(self, usage: Optional[Json] = None, **members: Any) -> bytes:
        usage = {"promptTokenCount": self.usage.input, **(usage or {})}
        response = {**members, "usageMetadata": usage, "modelVersion": self.body["model"]}
        self._responses.append(response)
        return data_event(response).replace(b"\n", b"\r\n")

    def _part(self, part: Json, signed: bool, usage: Optional[Json] = None, **more: Any) -> bytes:
        if signed:
            part["thoughtSignature"] = gemini_rules.sign(self.body["model"], part)
        candidate = {"content": {"parts": [part], "role": "model"}, **more, "index": 0}
        return self._response(usage, candidates=[candidate])

    def start(self) -> bytes:
        return b""

    def ping(self) -> bytes:
        return self._response()

    def text(self, text: str) -> bytes:
        return self._part({"text": text}, signed=False)

    def thinking(self, step: Thinking) -> bytes:
        return self._part({"text": step.text, "thought": True}, signed=step.redacted)

    def tool_call(self, step: ToolCall) -> bytes:
        """The service parses a call itself, and sends none that is broken."""
        arguments = step.input if isinstance(step.input, str) else json.dumps(step.input or {})
        try:
            is_object = isinstance(json.loads(arguments), dict)
        except ValueError:
            is_object = False
        if not is_object:
            self._malformed = True
            return b""
        call = {"name": step.name, **({"id": step.id} if step.id else {})}
        if step.input is not None:
            call["args"] = _ARGUMENTS
        event = self._part({"functionCall": call}, signed=not self._called)
        self._called = True
        if step.input is not None:
            call["args"] = json.loads(arguments)  # For `whole`.
        one_line = arguments.replace("\n", " ").replace("\r", " ")
        return event.replace(json.dumps(_ARGUMENTS).encode(), one_line.encode())

    def finish(self, stop: str) -> bytes:
        reason = _FINISH_REASONS.get(stop, stop)
        if self._malformed and reason == "STOP":
            reason = "MALFORMED_FUNCTION_CALL"
        thoughts = self.usage.reasoning
        counts = {
            "cachedContentTokenCount": self.usage.cached,
            "candidatesTokenCount": self.usage.output - thoughts,
            "thoughtsTokenCount": thoughts,
            "totalTokenCount": self.usage.input + self.usage.output,
        }
        usage = {name: count for name, count in counts.items() if count}
        return self._part({"text": ""}, not self._called, usage, finishReason=reason)

    def error(self, body: Json) -> bytes:
        """Bare JSON, which is no event."""
        return json.dumps(body, indent=2).encode() + b"\n"

    def whole(self, stop: str) -> Json:
        self.finish(stop)
        candidates = [each for response in self._responses for each in response["candidates"]]
        parts = [candidate["content"]["parts"][0] for candidate in candidates]
        candidates[-1]["content"]["parts"] = [
            part for part in parts if part != {"text": ""} or len(parts) == 1
        ]
        return self._responses[-1]


def _media(blob: Json) -> tuple[Any, ...]:
    data = base64.b64decode(blob["data"])
    return ("pdf", data) if blob["mimeType"] == pdfs.MEDIA_TYPE else (
        "image", blob["mimeType"], data)


def _options(body: Json) -> Options:
    config = body.get("generationConfig", {})
    thinking = config.get("thinkingConfig", {})
    calling = body.get("toolConfig", {}).get("functionCallingConfig", {})
    names = calling.get("allowedFunctionNames")
    schema = config.get("responseJsonSchema")
    return Options(
        temperature=config.get("temperature"),
        top_p=config.get("topP"),
        stop=tuple(config.get("stopSequences", [])),
        tool_choice=f"tool:{names[0]}" if names else calling.get("mode", "").lower() or None,
        schema=schema,
        any_object=schema is None and config.get("responseMimeType") == "application/json",
        effort=thinking.get("thinkingLevel", "").lower() or None,
        budget=thinking.get("thinkingBudget"),
        summaries=thinking.get("includeThoughts", False),
    )


def _dialogue(content: Json) -> Iterator[tuple[Any, ...]]:
    for part in content["parts"]:
        if part.get("thought"):
            yield "thinking", part["text"]
        elif part.get("text"):
            yield "user" if content["role"] == "user" else "assistant", part["text"]
        elif blob := part.get("inlineData"):
            yield _media(blob)
        elif call := part.get("functionCall"):
            yield "call", call.get("id"), call["name"], call.get("args", {})
        elif result := part.get("functionResponse"):
            yield "result", result.get("id"), "".join(map(str, result["response"].values()))
            yield from (_media(each["inlineData"]) for each in result.get("parts", []))


class Gemini(Dialect):
    name = "gemini"
    model = "gemini-3.8-flash"
    window = gemini_rules.MODELS[model].window
    base_path = ""
    path = gemini_rules.PATH.format(model)
    stream = GeminiStream

    def route(self, path: str) -> Optional[Dialect]:
        return self if gemini_rules.model_in(path) else None

    def is_streamed(self, body: Json, path: str) -> bool:
        return ":streamGenerateContent" in path

    def computed_answer(self, body: Json, path: str) -> Optional[Json]:
        return {"totalTokens": count_tokens(body)} if path.endswith(":countTokens") else None

    def read_unchecked(self, raw: bytes, path: str) -> Json:
        return json.loads(raw) | {"model": gemini_rules.model_in(path)}

    def check(self, headers: Headers, raw: bytes, api_key: str, path: str) -> Json:
        return gemini_rules.check_request(headers, raw, api_key, path)

    def error_body(self, status: int, message: str, code: Optional[str]) -> Json:
        name = code or _STATUSES.get(status, "INTERNAL")
        return {"error": {"code": status, "message": message, "status": name}}

    def read_prompt(self, body: Json) -> Prompt:
        functions = [f for tool in body.get("tools", []) for f in tool["functionDeclarations"]]
        return Prompt(
            model=body["model"],
            max_tokens=body.get("generationConfig", {}).get("maxOutputTokens"),
            system="".join(p["text"] for p in body.get("systemInstruction", {}).get("parts", [])),
            tools=[
                (f["name"], f.get("description", ""), f.get("parametersJsonSchema"))
                for f in functions
            ],
            dialogue=[item for content in body["contents"] for item in _dialogue(content)],
            options=_options(body),
        )
