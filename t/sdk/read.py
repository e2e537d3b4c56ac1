"""As read.js, with the Python SDKs, which here also check each response against their types."""

import json
import sys

import anthropic
import openai

SETTINGS = json.load(sys.stdin)
CLIENT = dict(base_url=SETTINGS["baseUrl"], api_key=SETTINGS["apiKey"], max_retries=0,
              _strict_response_validation=True)
TOOL = {name: SETTINGS["tool"][name] for name in ("name", "description")}
FUNCTION = TOOL | {"parameters": SETTINGS["tool"]["schema"], "strict": False}
MESSAGES = [{"role": "user", "content": SETTINGS["prompt"]}]
COMMON = dict(model=SETTINGS["model"], **SETTINGS["fields"])


def read_messages():
    tools = [TOOL | {"input_schema": SETTINGS["tool"]["schema"]}]
    with anthropic.Anthropic(**CLIENT).messages.stream(
        **({"max_tokens": 8192} | COMMON), messages=MESSAGES, tools=tools
    ) as stream:
        message = stream.get_final_message()
    usage = message.usage
    cached = usage.cache_read_input_tokens
    return {
        "text": "".join(block.text for block in message.content if block.type == "text"),
        "calls": [[b.id, b.name, b.input] for b in message.content if b.type == "tool_use"],
        "cut_short": message.stop_reason == "max_tokens",
        "usage": [usage.input_tokens + usage.cache_creation_input_tokens + cached,
                  usage.output_tokens, cached],
    }


def read_chat():
    with openai.OpenAI(**CLIENT).chat.completions.stream(
        **COMMON, messages=MESSAGES, tools=[{"type": "function", "function": FUNCTION}],
        stream_options={"include_usage": True},
    ) as stream:
        try:
            completion = stream.get_final_completion()
        except openai.LengthFinishReasonError as error:
            completion = error.completion
    [choice], usage = completion.choices, completion.usage
    return {
        "text": choice.message.content or "",
        "calls": [[call.id, call.function.name, json.loads(call.function.arguments)]
                  for call in choice.message.tool_calls or []],
        "cut_short": choice.finish_reason == "length",
        "usage": [usage.prompt_tokens, usage.completion_tokens,
                  usage.prompt_tokens_details.cached_tokens],
    }


def read_responses():
    with openai.OpenAI(**CLIENT).responses.stream(
        **COMMON, input=MESSAGES, tools=[FUNCTION | {"type": "function"}]
    ) as stream:
        response = list(stream)[-1].response
    usage = response.usage
    return {
        "text": response.output_text,
        "calls": [[item.call_id, item.name, json.loads(item.arguments)]
                  for item in response.output if item.type == "function_call"],
        "cut_short": response.status == "incomplete",
        "usage": [usage.input_tokens, usage.output_tokens,
                  usage.input_tokens_details.cached_tokens],
    }


if __name__ == "__main__":
    read = {"anthropic": read_messages, "openai": read_chat, "responses": read_responses}
    print(json.dumps([read[SETTINGS["provider"]]() for _ in range(SETTINGS["count"])]))
