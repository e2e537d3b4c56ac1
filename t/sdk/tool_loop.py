"""A tool loop on OpenAI's or Anthropic's Python SDK, which get their address and key as variables.

usage: tool_loop.py messages|chat|responses MODEL streamed|whole PROMPT...
The answer to the last prompt goes to stdout, and the others to stderr.
"""

import json
import sys
from pathlib import Path

SYSTEM = "You are a test agent."
TOOL = {"name": "read_file", "description": "Read a file"}
SCHEMA = {
    "type": "object", "properties": {"path": {"type": "string"}}, "required": ["path"],
    "additionalProperties": False,
}
FUNCTION = TOOL | {"parameters": SCHEMA, "strict": True}


def read_file(arguments):
    return Path(Path(arguments["path"]).name).read_text()


# Each of these asks once, and adds the answer and its calls' results to `history`. It returns the
# answer's text, or None if there were calls.
def messages(model, streamed, history):
    import anthropic

    api = anthropic.Anthropic(max_retries=0).messages
    tools = [TOOL | {"input_schema": SCHEMA}]
    request = dict(model=model, max_tokens=4096, system=SYSTEM, tools=tools, messages=history)
    if streamed:
        with api.stream(**request) as stream:
            content = stream.get_final_message().content
    else:
        content = api.create(**request).content
    history.append({"role": "assistant", "content": content})
    results = [
        {"type": "tool_result", "tool_use_id": block.id, "content": read_file(block.input)}
        for block in content if block.type == "tool_use"
    ]
    if not results:
        return "".join(block.text for block in content if block.type == "text")
    history.append({"role": "user", "content": results})


def chat(model, streamed, history):
    import openai

    api = openai.OpenAI(max_retries=0).chat.completions
    request = dict(model=model, tools=[{"type": "function", "function": FUNCTION}])
    request["messages"] = [{"role": "system", "content": SYSTEM}, *history]
    if streamed:
        with api.stream(**request) as stream:
            message = stream.get_final_completion().choices[0].message
    else:
        message = api.create(**request).choices[0].message
    history.append(message)
    for call in message.tool_calls or []:
        result = read_file(json.loads(call.function.arguments))
        history.append({"role": "tool", "tool_call_id": call.id, "content": result})
    return None if message.tool_calls else message.content


def responses(model, streamed, history):
    import openai

    api = openai.OpenAI(max_retries=0).responses
    tools = [FUNCTION | {"type": "function"}]
    response = api.create(
        model=model, instructions=SYSTEM, tools=tools, input=history, stream=streamed
    )
    if streamed:
        (response,) = [event.response for event in response if event.type == "response.completed"]
    history += response.output
    calls = [item for item in response.output if item.type == "function_call"]
    for call in calls:
        result = read_file(json.loads(call.arguments))
        history.append({"type": "function_call_output", "call_id": call.call_id, "output": result})
    return None if calls else response.output_text


def main(protocol, model, mode, *prompts):
    ask = {"messages": messages, "chat": chat, "responses": responses}[protocol]
    history = []
    for number, prompt in enumerate(prompts, 1):
        history.append({"role": "user", "content": prompt})
        while (answer := ask(model, mode == "streamed", history)) is None:
            pass
        print(answer, file=sys.stdout if number == len(prompts) else sys.stderr)


if __name__ == "__main__":
    main(*sys.argv[1:])
