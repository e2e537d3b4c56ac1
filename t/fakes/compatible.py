"""The servers that imitate OpenAI's API: what each refuses, and how its stream differs."""

import json
import re
import secrets
from typing import Any, Optional

from . import gemini_rules, schema_rules
from .dialect import Dialect, Prompt, data_event
from .gemini import Gemini
from .openai import DONE, OpenAI, OpenAIStream
from .openai_rules import check_conversation, check_tool_schemas
from .refusal import Headers, Json, Refusal, count_tokens, parse_body, require
from .script import Thinking, ToolCall


def _answers(body: Json) -> list[Json]:
    return [message for message in body["messages"] if message["role"] == "assistant"]


def _shows(body: Json, media_type: str) -> bool:
    parts = [p for m in body["messages"] if isinstance(m["content"], list) for p in m["content"]]
    urls = [part["image_url"]["url"] for part in parts if "image_url" in part]
    return any(url.startswith(f"data:{media_type};") for url in urls)


def _whole_call(step: ToolCall, **members: Any) -> Json:
    function = {"name": step.name, "arguments": json.dumps(step.input or {})}
    return {"type": "function", "function": function, **members}


class Compatible(OpenAI):
    """Like most of them, it ignores settings that it does not know."""

    answer_fields = ""  # What an assistant's message may have beyond OpenAI's members.
    limit_field = "max_tokens"  # The only one that it reads.

    def route(self, path: str) -> Optional[Dialect]:
        return self if path == self.path else None

    def has_key(self, headers: Headers, api_key: str) -> bool:
        return headers.get("authorization") == f"Bearer {api_key}"

    def check_own_rules(self, body: Json) -> None:
        """Raises Refusal."""

    def check(self, headers: Headers, raw: bytes, api_key: str, path: str) -> Json:
        require(self.has_key(headers, api_key), "Unauthorized", 401)
        body = parse_body(headers, raw, "The body is not JSON")
        require(body.get("model") == self.model, "No such model", 404)
        check_conversation(body, self.answer_fields)
        self.check_own_rules(body)
        return body

    def read_prompt(self, body: Json) -> Prompt:
        prompt = super().read_prompt(body)
        prompt.max_tokens = body.get(self.limit_field)
        return prompt


class ReasoningStream(OpenAIStream):
    def thinking(self, step: Thinking) -> bytes:
        return self._delta(reasoning=step.text)


class ReasoningContentStream(OpenAIStream):
    def thinking(self, step: Thinking) -> bytes:
        return self._delta(content=None, reasoning_content=step.text)


class OllamaStream(ReasoningStream):
    """As older builds write it: each call is whole and has index 0, and the finish is `stop`."""

    def tool_call(self, step: ToolCall) -> bytes:
        call_id = step.id or "call_" + secrets.token_hex(4)
        return self._delta(content="", tool_calls=[_whole_call(step, id=call_id, index=0)])

    def finish(self, stop: str) -> bytes:
        return super().finish("end_turn" if stop == "tool_use" else stop)


class Ollama(Compatible):
    model = "qwen3:8b"
    window = 4096
    answer_fields = "reasoning"
    stream = OllamaStream

    def has_key(self, headers: Headers, api_key: str) -> bool:
        return True

    def check_own_rules(self, body: Json) -> None:
        require(not _shows(body, "image/gif"), "invalid image input")
        require(body.get("reasoning_effort", "none") in ("none", "low", "medium", "high"),
                "invalid reasoning value")

    def read_prompt(self, body: Json) -> Prompt:
        """What does not fit is dropped without a word."""
        messages = body["messages"]
        while len(messages) > 1 and count_tokens(messages) > self.window:
            messages = messages[1:]
        return super().read_prompt(body | {"messages": messages})


class Vllm(Compatible):
    model = "Qwen/Qwen3-8B"
    window = 32_768
    answer_fields = "reasoning"
    stream = ReasoningStream

    def check_own_rules(self, body: Json) -> None:
        prompt, limit = count_tokens(body["messages"]), body.get("max_tokens", 0)
        require(
            prompt + limit <= self.window,
            f"This model's maximum context length is {self.window} tokens. However, you requested "
            f"{prompt + limit} tokens ({prompt} in the messages, {limit} in the completion).",
        )

    def error_body(self, status: int, message: str, code: Optional[str]) -> Json:
        kind = "BadRequestError" if status == 400 else "InternalServerError"
        return {"object": "error", "message": message, "type": kind, "param": None, "code": status}


class VllmWithoutToolParser(Vllm):
    def check_own_rules(self, body: Json) -> None:
        require(
            "tools" not in body,
            '"auto" tool choice requires --enable-auto-tool-choice and --tool-call-parser',
        )


class LlamaCppStream(ReasoningContentStream):
    def error(self, body: Json) -> bytes:
        """As older builds write it, in a field that the standard says to ignore."""
        return f"error: {json.dumps(body['error'])}\n\n".encode() + DONE


class LlamaCpp(Compatible):
    model = "model.gguf"
    window = 32_768
    answer_fields = "reasoning_content"
    stream = LlamaCppStream

    def check_own_rules(self, body: Json) -> None:
        fits = count_tokens(body["messages"]) <= self.window
        require(fits, "the request is too large", code="exceed_context_size_error")

    def error_body(self, status: int, message: str, code: Optional[str]) -> Json:
        return {"error": {"code": status, "message": message, "type": code or "server_error"}}


class OpenRouterStream(OpenAIStream):
    THOUGHT_OUT = "toolu_thought_"  # Starts the id of a call that followed reasoning.
    _thought = False

    def start(self) -> bytes:
        return self.ping() + super().start()

    def ping(self) -> bytes:
        return b": OPENROUTER PROCESSING\n\n"

    def thinking(self, step: Thinking) -> bytes:
        self._thought = True
        half = len(step.text) // 2
        pieces = {"text": step.text[:half]}, {"text": step.text[half:]}, {"signature": step.text}
        return b"".join(
            self._delta(
                reasoning=piece.get("text"),
                reasoning_details=[{"type": "reasoning.text", "index": 0, **piece}],
            )
            for piece in pieces
        )

    def tool_call(self, step: ToolCall) -> bytes:
        if self._thought and step.id is None:
            step = ToolCall(step.name, step.input, self.THOUGHT_OUT + secrets.token_hex(8))
        return super().tool_call(step)

    def error(self, body: Json) -> bytes:
        choice = {"index": 0, "delta": {"content": ""}, "finish_reason": "error"}
        return data_event(body | {"choices": [choice]})


class OpenRouter(Compatible):
    model = "anthropic/claude-sonnet-4.6"
    base_path = "/api/v1"
    path = "/api/v1/chat/completions"
    answer_fields = "reasoning reasoning_details"
    stream = OpenRouterStream

    def check_own_rules(self, body: Json) -> None:
        check_tool_schemas(body, schema_rules.check_for_anthropic)  # It passes them on.
        for answer in _answers(body):
            for detail in answer.get("reasoning_details", []):
                require(detail.get("signature", "") == detail.get("text"), "Invalid signature")
        if body["messages"][-1]["role"] == "tool":
            answer = _answers(body)[-1]
            thought = answer["tool_calls"][0]["id"].startswith(OpenRouterStream.THOUGHT_OUT)
            require("reasoning_details" in answer or not thought, "reasoning_details is missing")

    def error_body(self, status: int, message: str, code: Optional[str]) -> Json:
        return {"error": {"code": status, "message": message}}


class AzureStream(OpenAIStream):
    def _filter_results(self, **members: Any) -> bytes:
        return data_event({"id": "", "object": "", "created": 0, "model": "", **members})

    def _verdict(self) -> bytes:
        choice = {"index": 0, "finish_reason": None, "content_filter_results": {}}
        return self._filter_results(choices=[choice])

    def start(self) -> bytes:
        return self._filter_results(choices=[], prompt_filter_results=[]) + super().start()

    def text(self, text: str) -> bytes:
        return super().text(text) + self._verdict()

    def finish(self, stop: str) -> bytes:
        return super().finish(stop).removesuffix(DONE) + self._verdict() + DONE


class Azure(Compatible):
    model = "o3"
    base_path = "/openai/deployments/main?api-version=2024-10-21"
    path = "/openai/deployments/main/chat/completions?api-version=2024-10-21"
    limit_field = "max_completion_tokens"
    stream = AzureStream

    def has_key(self, headers: Headers, api_key: str) -> bool:
        return headers.get("api-key") == api_key and "authorization" not in headers

    def check_own_rules(self, body: Json) -> None:
        require("max_tokens" not in body, "Unsupported parameter: 'max_tokens'")
        check_tool_schemas(body, schema_rules.check_for_openai)
        for i, tool in enumerate(body.get("tools", [])):
            require(len(tool["function"].get("description", "")) <= 1024,
                    f"Invalid 'tools[{i}].function.description': string too long.")


class DeepSeekStream(ReasoningContentStream):
    def start(self) -> bytes:
        return self.ping() + b"\n" + super().start()


class DeepSeek(Compatible):
    model = "deepseek-v4-pro"
    base_path = ""
    path = "/chat/completions"
    answer_fields = "reasoning_content"
    stream = DeepSeekStream

    def check_own_rules(self, body: Json) -> None:
        """Once a tool was called it asks for every answer's, though an empty one will do."""
        check_tool_schemas(body, schema_rules.check_valid)
        parts = [p for m in body["messages"] if isinstance(m["content"], list)
                 for p in m["content"]]
        require(all(p["type"] != "file" for p in parts), "unknown variant `file`, expected `text`")
        names = [tool["function"]["name"] for tool in body.get("tools", [])]
        require(len(set(names)) == len(names), "Tool names must be unique.")
        answers = _answers(body)
        require(
            not any("tool_calls" in answer for answer in answers)
            or all(isinstance(answer.get("reasoning_content"), str) for answer in answers),
            "The `reasoning_content` in the thinking mode must be passed back to the API.",
        )


class GoogleStream(OpenAIStream):
    """Calls are whole, with no index and an empty id; only the first is signed."""

    SIGNATURE = gemini_rules.sign(Gemini.model, {})

    def tool_call(self, step: ToolCall) -> bytes:
        call = _whole_call(step, id=step.id or "")
        if self._calls == 0:
            call["extra_content"] = {"google": {"thought_signature": self.SIGNATURE}}
        self._calls += 1
        return self._delta(tool_calls=[call])

    def finish(self, stop: str) -> bytes:
        return super().finish("end_turn" if stop == "tool_use" else stop)

    def _usage(self) -> Json:
        """Thoughts show only in the total."""
        return super()._usage() | {"completion_tokens": self.usage.output - self.usage.reasoning,
                                   "completion_tokens_details": None}


class Google(Compatible):
    model = Gemini.model
    base_path = "/v1beta/openai/"
    path = "/v1beta/openai/chat/completions"
    stream = GoogleStream

    def check_own_rules(self, body: Json) -> None:
        require(not _shows(body, "image/gif"), "Unsupported MIME type: image/gif")
        for call in [each["tool_calls"][0] for each in _answers(body) if "tool_calls" in each]:
            signature = call.get("extra_content", {}).get("google", {}).get("thought_signature")
            require(
                signature in (GoogleStream.SIGNATURE, gemini_rules.NO_SIGNATURE),
                "Function call is missing a thought_signature in functionCall parts.",
            )
        for tool in body.get("tools", []):
            gemini_rules.check_name(tool["function"], "tools[0].function_declarations[0]")

    def error_body(self, status: int, message: str, code: Optional[str]) -> Any:
        return [Gemini().error_body(status, message, code)]


class Groq(Compatible):
    model = "deepseek-r1-distill-llama-70b"
    base_path = "/openai/v1"
    path = "/openai/v1/chat/completions"
    answer_fields = "reasoning"
    stream = ReasoningStream

    def check_own_rules(self, body: Json) -> None:
        check_tool_schemas(body, schema_rules.check_for_groq)
        for i, message in enumerate(body["messages"]):
            require(message["role"] == "user" or not isinstance(message.get("content"), list),
                    f"'messages.{i}.content' : value must be a string")


class MistralOnVllm(Compatible):
    """The rules of the library mistral-common, which come with the model."""

    model = "mistralai/Devstral-Small-2507"
    _MAY_FOLLOW = {"system": "system user assistant", "user": "system user assistant",
                   "assistant": "user assistant tool", "tool": "assistant tool"}

    def check_own_rules(self, body: Json) -> None:
        check_tool_schemas(body, schema_rules.check_valid)
        roles = [message["role"] for message in body["messages"]]
        for before, role in zip(roles, roles[1:]):
            require(role in self._MAY_FOLLOW[before].split(),
                    f"Unexpected role '{role}' after role '{before}'")
        require(roles[-1] in ("user", "tool"),
                f"Expected last role User or Tool for serving but got {roles[-1]}")
        for answer in _answers(body):
            require(answer.get("content") or answer.get("tool_calls"),
                    "Assistant message must have either content or tool_calls, but not none.")
            for call in answer.get("tool_calls", []):
                require(re.fullmatch("[a-zA-Z0-9]{9}", call["id"]),
                        f"Tool call id was {call['id']} but must be a-z, A-Z, 0-9, with a length "
                        "of 9.")

    def error_body(self, status: int, message: str, code: Optional[str]) -> Json:
        return {"object": "error", "message": message, "type": "invalid_request_error",
                "param": None, "code": code}


class Mistral(MistralOnVllm):
    """Mistral's own server, which also refuses a setting that it does not know."""

    model = "mistral-large-latest"
    _SETTINGS = """model messages stream max_tokens temperature top_p stop random_seed tools n
        tool_choice parallel_tool_calls response_format presence_penalty frequency_penalty"""

    def check_own_rules(self, body: Json) -> None:
        for name in body.keys() - set(self._SETTINGS.split()):
            raise Refusal(f"body.{name}: Extra inputs are not permitted", 422)
        super().check_own_rules(body)


class Strictest(Mistral):
    """No real server: it has the strictest rules of all servers and chat templates together."""

    model = "local"

    def check_own_rules(self, body: Json) -> None:
        super().check_own_rules(body)
        check_tool_schemas(body, lambda schema, _: schema_rules.check_simple(schema))
        spoken = [m["role"] for m in body["messages"]
                  if m["role"] != "tool" and "tool_calls" not in m]
        require(all(role == ("user", "assistant")[i % 2] for i, role in enumerate(spoken)),
                "Conversation roles must alternate user/assistant/user/assistant/...")
        for message in body["messages"]:
            content = message["content"]
            require(isinstance(content, str) or any("image_url" in part for part in content or []),
                    "content must be a string")


SERVERS = {
    "ollama": Ollama(),
    "vllm": Vllm(),
    "vllm without a tool parser": VllmWithoutToolParser(),
    "llama.cpp": LlamaCpp(),
    "openrouter": OpenRouter(),
    "azure": Azure(),
    "deepseek": DeepSeek(),
    "google": Google(),
    "groq": Groq(),
    "mistral": Mistral(),
    "mistral on vllm": MistralOnVllm(),
    "strictest": Strictest(),
}
