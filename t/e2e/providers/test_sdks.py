"""The vendors' own clients read the fakes' streams to the same answers as Tightbeam does."""

import json
import subprocess

from fakes import DEADLINE
from fakes.script import Finish, Ping, Thinking, ToolCall, Usage
from harness import ROOT, every_provider, outside_tool
from harness.contract import BASH_SCHEMA, pb, text_of, tool
from harness.process import environment

PROMPT = "go"
USAGE = Usage(input=1000, output=71, cached=600)
LS = ToolCall("bash", {"command": 'ls "é"\n', "depth": 1.5}, id="t1")
ANSWERS = {
    "text": ["Hel", Ping(), 'lo "é" 🟥\n\ndata: [DONE]'],
    "parallel calls": ["Looking.", LS, ToolCall("bash", id="t2"), ToolCall("bash", {}, id="t3")],
    "thinking": [Thinking("plan"), Thinking(redacted=True), "Hello"],
    "thinking and a call": [Thinking("plan"), "Looking.", Thinking("more"), LS],
    "token limit": ["Hel", Finish("max_tokens")],
}


def read_with_sdk(sdk_dir, provider):
    for steps in ANSWERS.values():
        provider.reply(*steps, usage=USAGE)
    settings = {
        "provider": provider.label, "baseUrl": provider.base_url, "apiKey": provider.api_key,
        "model": provider.dialect.model, "prompt": PROMPT, "count": len(ANSWERS),
        "tool": {"name": tool().name, "description": tool().description, "schema": BASH_SCHEMA},
    }
    done = subprocess.run(
        ["node", ROOT / "t/sdk/read.js"], input=json.dumps(settings), timeout=DEADLINE,
        env=environment({"NODE_PATH": f"{sdk_dir}/node_modules"}), capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def signed_parts(body):
    """What a request holds of the first answer's signed thinking."""
    if "input" in body:
        reasoning = [item for item in body["input"] if item["type"] == "reasoning"]
        return [[item["summary"], len(item["encrypted_content"])] for item in reasoning]
    answer = body.get("contents", body.get("messages"))[1]
    parts = answer.get("parts", answer.get("content"))
    return [
        part for part in (parts if isinstance(parts, list) else [])
        if "thoughtSignature" in part or part.get("type", "").endswith("thinking")
    ]


def read_with_tightbeam(agent, provider, steps, conversation):
    provider.reply(*steps, usage=USAGE)
    answer = agent.start(PROMPT, tools=[tool()], conversation=conversation).complete()
    agent.ask("next", conversation=conversation)
    usage = answer.usage
    return {
        "text": text_of(answer),
        "calls": [[call.id, call.name, json.loads(call.input_json)] for call in answer.tool_calls],
        "signed": signed_parts(provider.last.body),
        "cut_short": answer.stop_reason == pb.MAX_TOKENS,
        "usage": [usage.input_tokens, usage.output_tokens, usage.cached_input_tokens],
    }


@every_provider
def test_the_vendors_client_reads_the_same_answers(agent, provider):
    theirs = dict(zip(ANSWERS, read_with_sdk(outside_tool("TB_TEST_SDK_DIR"), provider)))
    for i, (name, steps) in enumerate(ANSWERS.items()):
        assert read_with_tightbeam(agent, provider, steps, f"c{i}") == theirs[name], name
    assert [len(answer["calls"]) for answer in theirs.values()] == [0, 3, 0, 1, 0]
    assert bool(theirs["thinking"]["signed"]) == (provider.label != "openai")
    assert theirs["token limit"] == theirs["token limit"] | {
        "text": "Hel", "cut_short": True, "usage": [1000, 71, 600],
    }
