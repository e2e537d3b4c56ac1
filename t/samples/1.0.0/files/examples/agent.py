"""An agent with one tool. It has no key and keeps no history: a turn carries only what is new."""

import json
import sys

import tightbeam_pb2 as pb
from client import text, turn

CONVERSATION = "python-agent"
MAX_ROUNDS = 10
ADD = pb.ToolDefinition(
    name="add",
    description="Adds two numbers",
    parameters_json=json.dumps({
        "type": "object",
        "properties": {"a": {"type": "number"}, "b": {"type": "number"}},
        "required": ["a", "b"],
    }),
)


def run_tool(call: pb.ToolCall) -> pb.Message:
    """A model's mistake goes back to it as an error result, so that it can try again."""
    arguments = json.loads(call.input_json)
    a, b = arguments.get("a"), arguments.get("b")
    if call.name == "add" and type(a) in (int, float) and type(b) in (int, float):
        return pb.Message(role="tool", tool_call_id=call.id, content=text(str(a + b)))
    complaint = text("the only tool is add, with the numbers a and b")
    return pb.Message(role="tool", tool_call_id=call.id, content=complaint, is_error=True)


def main(question: str) -> None:
    request = pb.TurnRequest(
        conversation=CONVERSATION,
        system="Use the tool for every sum.",
        tools=[ADD],
        messages=[pb.Message(role="user", content=text(question))],
    )
    for _ in range(MAX_ROUNDS):
        answer = turn(request)
        if answer.stop_reason != pb.TOOL_USE:
            return
        # The conversation remembers its system prompt and tools.
        results = [run_tool(call) for call in answer.tool_calls]
        request = pb.TurnRequest(conversation=CONVERSATION, messages=results)
    request.finish = True  # Logs the last results, and calls no model.
    turn(request)
    sys.exit(f"stopped after {MAX_ROUNDS} rounds of tool calls")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("usage: agent.py QUESTION")
    main(sys.argv[1])
