"""What a model is sent for a request in another protocol."""

import base64
import json

import pytest

from fakes.images import png
from fakes.script import ToolCall
from harness.http_api import protocols
from harness.http_protocols import SCHEMA, Call
from harness.translated_pairs import every_translated_pair, translating

PDF = b"%PDF-1.4\n1 0 obj<</Type/Page>>endobj\n%%EOF\n"
translated = protocols("messages", "chat", "responses")


@pytest.fixture
def upstream(protocol):
    return "chat" if protocol.name == "messages" else "messages"


@pytest.fixture
def api(sandbox, protocol, upstream):
    return translating(sandbox, protocol, upstream).start()


def sent(api, *history, **fields):
    api.post(api.protocol.request(*history, **fields), conversation="c").answer()
    return api.provider.last


def texts(request):
    """Some providers are sent the text of neighbouring messages as one."""
    return "\n".join(str(block[-1]) for block in request.dialogue)


def notes(api):
    return "\n".join(api.history("c").records()[-1]["changes"])


def user(*parts):
    return {"role": "user", "content": list(parts)}


def file_part(protocol, data, media_type):
    encoded = base64.b64encode(data).decode()
    url, is_image = f"data:{media_type};base64,{encoded}", media_type.startswith("image/")
    file = {"filename": "notes", "file_data": url}
    if protocol.name == "messages":
        source = {"type": "base64", "media_type": media_type, "data": encoded}
        return {"type": "image" if is_image else "document", "source": source}
    if protocol.name == "chat":
        image = {"type": "image_url", "image_url": {"url": url}}
        return image if is_image else {"type": "file", "file": file}
    return {"type": "input_image", "image_url": url} if is_image else {"type": "input_file", **file}


# ---- Messages ----

@every_translated_pair
def test_a_history_with_files_and_parallel_calls(api, protocol):
    one, two = Call("call_1", "bash", {"command": "ls"}), Call("call_2", "bash", {"command": "é"})
    files = [file_part(protocol, png(), "image/jpeg"), file_part(protocol, PDF, "application/pdf"),
             file_part(protocol, "\ufeffCafé".encode(), "text/plain")]
    got = sent(
        api, user(*files), "Look", protocol.assistant("Two calls"), protocol.call(one),
        protocol.call(two), protocol.result(two, "Second"),
        protocol.result(one, [file_part(protocol, png(2, 2), "image/png")]),
        system="Be brief", tools=[protocol.tool()],
    )
    assert got.system == "Be brief" and [tool[0] for tool in got.tools] == ["bash"]
    assert [block for block in got.dialogue if block[0] in ("image", "pdf")] == [
        ("image", "image/png", png()), ("pdf", PDF), ("image", "image/png", png(2, 2))]
    assert [block[3] for block in got.dialogue if block[0] == "call"] == [one.input, two.input]
    assert [block[2] for block in got.dialogue if block[0] == "result"][1] == "Second"
    assert "\nCafé\n" in texts(got) and ("assistant", "Two calls") in got.dialogue


@every_translated_pair
def test_a_damaged_history_is_made_acceptable(api, protocol):
    call, nameless = Call("same", "bash", {}), Call("", "gone", "not an object")
    got = sent(
        api, protocol.assistant("First"), " ", protocol.result(Call("old", "bash", {}), "Stray"),
        protocol.call(call), "Never mind", protocol.call(call), protocol.result(call, ""),
        protocol.call(nameless), protocol.result(nameless, "Done"), tools=[protocol.tool()],
    )
    missing, *others = [block[2] for block in got.dialogue if block[0] == "result"]
    assert "[No result came for this call.]" in missing and others == ["[No output.]", "Done"]
    for text in ("First", "[Empty message.]", "Stray", "Never mind", "not an object"):
        assert text in texts(got)


def test_a_request_with_many_fields_and_colliding_ids_takes_no_long_time(api, protocol):
    count = 20_000
    ids = [f"a_{3 * count + n}" for n in range(count)] + ["a"] * count
    calls = [m for each in ids for m in (protocol.call(Call(each, "bash", {})), protocol.user("x"))]
    body = protocol.request(*calls) | {f"field{n}": 1 for n in range(100_000)}
    assert api.post(body, path="/v1/messages/count_tokens").json()["input_tokens"] > count


@translated
def test_only_the_opening_system_messages_join_the_system_prompt(api, protocol):
    call = Call("call_1", "bash", {})
    first, later = ({"role": "system", "content": text} for text in ("Also this", "It is late"))
    got = sent(api, first, "Hi", protocol.call(call), later, protocol.result(call, "Done"),
               system="Be brief", tools=[protocol.tool()])
    assert got.system == "Be brief\n\nAlso this"
    assert texts(got).split() == "Hi {} Done [System message:] It is late".split()


def test_the_billing_line_of_claude_code_is_left_out(api):
    lines = ["x-anthropic-billing-header: cc_version=1; cch=2f;", "Be brief"]
    got = sent(api, system=[{"type": "text", "text": line} for line in lines])
    assert got.system == "Be brief" and "x-anthropic-billing-header" in notes(api)


def test_the_model_is_asked_to_continue_a_prefill(api, protocol):
    got = sent(api, "Count", protocol.assistant("1, 2,"))
    assert got.dialogue[1] == ("assistant", "1, 2,") and "exactly where" in got.dialogue[2][1]
    assert "prefill" in notes(api)


def test_documents_made_of_text(api):
    text = {"type": "text", "media_type": "text/plain", "data": "Plain"}
    blocks = [{"type": "text", "text": "Block"}]
    got = sent(api, user(
        {"type": "document", "source": text, "title": "Title", "context": "Context",
         "citations": {"enabled": True}},
        {"type": "document", "source": {"type": "content", "content": blocks}},
        {"type": "search_result", "title": "Hit", "source": "wiki", "content": blocks},
    ))
    for word in ("Title", "Plain", "Context", "Hit", "wiki"):
        assert word in texts(got)
    assert texts(got).count("Block") == 2 and "citations" in notes(api)


@translated
def test_a_bad_image_is_refused_from_a_user_and_explained_in_a_result(api, protocol):
    bad, call = file_part(protocol, b"<svg/>", "image/png"), Call("call_1", "bash", {})
    refusal = api.post(protocol.request("Hi", user(bad)))
    assert refusal.status == 400 and not api.provider.requests
    assert f"{protocol.history_field}[1].content[0]: a file of" in refusal.error()["message"]
    got = sent(api, "Hi", protocol.call(call), protocol.result(call, [bad]))
    assert "cannot be shown" in texts(got) and "removed the part" in notes(api)


# ---- Tools ----

@protocols("responses")
def test_the_tools_of_codex(api):
    grammar = {"type": "grammar", "syntax": "lark", "definition": "start: PATCH"}
    custom = {"type": "custom", "name": "patch", "description": "Edits", "format": grammar}
    wait = {"type": "function", "name": "wait", "parameters": SCHEMA}
    spaces = [{"type": "namespace", "name": "functions", "tools": [custom, wait]},
              {"type": "namespace", "name": "agents", "description": "A team", "tools": [wait]}]
    history = [{"type": "additional_tools", "role": "developer", "tools": spaces}, "Hi"]
    api.provider.reply(ToolCall("patch", {"input": "a\nb"}), ToolCall("agents__wait", {}))
    answer = api.ask(*history)

    tools = {name: description for name, description, _ in api.provider.last.tools}
    assert list(tools) == ["patch", "wait", "agents__wait"]
    assert "start: PATCH" in tools["patch"] and "A team" in tools["agents__wait"]
    assert [(item["type"], item["namespace"], item["name"]) for item in answer.messages] == [
        ("custom_tool_call", "functions", "patch"), ("function_call", "agents", "wait")]
    assert answer.calls[0].input == "a\nb"
    got = sent(api, *history, *answer.messages, *(api.protocol.result(c, "") for c in answer.calls))
    assert [block[2:] for block in got.dialogue if block[0] == "call"] == [
        ("patch", {"input": "a\nb"}), ("agents__wait", {})]


@protocols("responses")
@pytest.mark.parametrize("kind, key, given, output, shown", [
    ("shell", "action", {"commands": ["ls"]}, {"output": [{"stdout": "a.txt"}]}, "a.txt"),
    ("local_shell", "action", {"type": "exec", "command": ["ls"], "env": {}},
     {"output": "a.txt"}, "a.txt"),
    ("apply_patch", "operation", {"type": "delete_file", "path": "a"}, {"status": "failed"},
     "failed"),
    ("tool_search", "arguments", {"query": "mail"},
     {"tools": [{"type": "function", "name": "send_mail"}]}, "send_mail"),
])
def test_a_built_in_tool_of_responses(api, kind, key, given, output, shown):
    tools = [{"type": kind} | ({"execution": "client"} if kind == "tool_search" else {})]
    api.provider.reply(ToolCall(kind, given))
    (item,) = api.post(api.protocol.request("Hi", tools=tools)).json()["output"]
    assert (item["type"], item[key]) == (f"{kind}_call", given)

    # The SDK's type for a local shell's output has the call's id in `id`.
    result = {"type": f"{kind}_output" if kind == "tool_search" else f"{kind}_call_output",
              "id" if kind == "local_shell" else "call_id": item["call_id"], **output}
    got = sent(api, "Hi", item, result, tools=tools)
    assert got.dialogue[1][2:] == (kind, given)
    assert given.keys() <= got.tools[0][2]["properties"].keys()
    assert got.dialogue[2][0] == "result" and shown in got.dialogue[2][2]
    assert [tool[0] for tool in got.tools[1:]] == [tool["name"] for tool in output.get("tools", [])]


def test_built_in_deferred_and_added_tools_of_messages(api, protocol):
    call = Call("toolu_1", "search", {})
    addition = {"type": "tool_definition", "definition": protocol.tool("late")}
    got = sent(
        api, "Hi", protocol.call(call),
        protocol.result(call, [{"type": "tool_reference", "tool_name": "mail"}]),
        {"role": "system", "content": [{"type": "tool_addition", "tool": addition}]},
        tools=[{"type": "bash_20250124", "name": "bash"},
               {"type": "text_editor_20250728", "name": "str_replace_based_edit_tool"},
               {"type": "memory_20250818", "name": "memory"},
               protocol.tool("mail") | {"defer_loading": True}],
    )
    assert [tool[0] for tool in got.tools] == [
        "bash", "str_replace_based_edit_tool", "memory", "mail", "late"]
    assert all("command" in tool[2]["properties"] for tool in got.tools)
    assert "call this tool: mail" in texts(got) and "call this tool: late" in texts(got)


@protocols("chat")
def test_legacy_functions(api):
    call = {"role": "assistant", "function_call": {"name": "bash", "arguments": "{}"}}
    result = {"role": "function", "name": "bash", "content": "Done"}
    got = sent(api, "Hi", call, result, call, result, function_call="none",
               functions=[{"name": "bash", "parameters": SCHEMA}])
    assert [block[0] for block in got.dialogue] == ["user", *["call", "result"] * 2]
    assert got.options.tool_choice == "none"


@protocols("responses")
def test_only_the_allowed_tools_are_offered(api, protocol):
    choice = {"type": "allowed_tools", "mode": "auto", "tools": [{"type": "function", "name": "b"}]}
    got = sent(api, tools=[protocol.tool("a"), protocol.tool("b")], tool_choice=choice)
    assert [tool[0] for tool in got.tools] == ["b"]


def test_a_tool_that_the_provider_would_run_is_left_out(sandbox, protocol):
    api = translating(sandbox, protocol, "chat", {"models.0.provider_tools": ["web_*"]}).start()
    search = {"type": "web_search_20250305", "name": "web_search"}
    assert len(sent(api, tools=[protocol.tool(), search]).tools) == 1
    assert "removed the tool web_search_20250305" in notes(api)
    assert "only tools" in api.post(protocol.request(tools=[search])).error()["message"]


# ---- Options ----

FORMAT = {"type": "json_schema", "schema": SCHEMA | {"required": ["command"],
                                                     "additionalProperties": False}}


@pytest.mark.parametrize("protocol, upstream, fields", [
    ("messages", "chat", {
        "max_tokens": 77, "stop_sequences": ["END"], "output_config": {"format": FORMAT},
        "tool_choice": {"type": "tool", "name": "bash", "disable_parallel_tool_use": True}}),
    ("chat", "gemini", {
        "max_completion_tokens": 77, "stop": "END",
        "response_format": {"type": "json_schema", "json_schema": {"schema": FORMAT["schema"]}},
        "tool_choice": {"type": "function", "function": {"name": "bash"}}}),
    ("responses", "chat", {
        "max_output_tokens": 77, "text": {"format": FORMAT}, "parallel_tool_calls": False,
        "tool_choice": {"type": "function", "name": "bash"}}),
], indirect=["protocol"])
def test_options(api, protocol, upstream, fields):
    got = sent(api, tools=[protocol.tool()], temperature=0.5, top_p=0.25, seed=7, **fields)
    options = got.options
    assert (got.max_tokens, options.temperature, options.top_p) == (77, 0.5, 0.25)
    assert (options.tool_choice, options.schema) == ("tool:bash", FORMAT["schema"])
    assert options.stop == (() if protocol.name == "responses" else ("END",))
    assert options.one_call == (upstream == "chat")
    assert "removed the field seed" in notes(api)


@pytest.mark.parametrize("upstream", ["responses"])
def test_a_thinking_budget_becomes_an_effort(api):
    for budget, effort in ((4096, "low"), (4097, "medium"), (16384, "medium"), (16385, "high")):
        got = sent(api, thinking={"type": "enabled", "budget_tokens": budget}, max_tokens=32000)
        assert (got.options.effort, got.options.summaries) == (effort, True)
    got = sent(api, thinking={"type": "adaptive", "display": "omitted"},
               output_config={"effort": "high"})
    assert (got.options.effort, got.options.summaries) == ("high", False)


@protocols("responses")
def test_an_item_of_the_history_changes_the_effort(api):
    update = {"type": "configuration_update", "reasoning": {"effort": "high"}}
    got = sent(api, "Hi", update, reasoning={"effort": "low"})
    assert got.options.effort == "high" and got.dialogue == [("user", "Hi")]


REFUSED = {
    "messages": [
        ({"tools": [{"type": "computer_20251124", "name": "c"}]}, 'tools[0]: a tool of type "comp'),
        ({"tools": [{"input_schema": {}, "name": ""}]}, "tools[0]: the tool's name is missing"),
        ({"tools": [{"name": f"t{n}"} for n in range(1025)]}, "tools[1024]: there are more than"),
        ({"tool_choice": {"type": "any"}}, "tool_choice: a call is required"),
        ({"tool_choice": {"type": "tool", "name": "x"}}, 'tool_choice: the tool "x" is not'),
        ({"messages": []}, "messages: the request has no message"),
        ({"messages": [{"role": "robot", "content": "Hi"}]}, "messages[0]: the message has no"),
        ({"max_tokens": "many"}, "max_tokens: the value has the wrong type"),
        ({"system": [{"type": "image"}]}, "system[0]: a system prompt that is not text"),
    ],
    "chat": [
        ({"n": 2}, "n: a number of answers other than 1"),
        ({"logprobs": True}, "logprobs: a request for log probabilities"),
        ({"modalities": ["text", "audio"]}, "modalities[1]: an answer that is not text"),
        ({"guided_regex": "a+"}, "guided_regex: a pattern"),
        ({"response_format": {"type": "regex"}}, "response_format: a format of this type"),
        ({"temperature": 3}, "temperature must be from 0 to 2"),
        ({"messages": [user({"type": "input_audio"})]}, "messages[0].content[0]: a part of type"),
    ],
    "responses": [
        ({"input": [{"type": "compaction", "encrypted_content": "x"}]}, "input[0]: a history that"),
        ({"input": [{"type": "compaction_trigger"}]}, "input[0]: a request for compaction"),
        ({"text": {"format": {"type": "json_schema"}}}, "text.format: the format has no schema"),
        ({"tools": [{"type": "function", "name": "a__b"},
                    {"type": "namespace", "name": "a", "tools": [{"name": "b"}]}]},
         "tools[1].tools[0]: a tool whose full name"),
    ],
}


@translated
def test_what_would_make_the_answer_wrong_is_refused(api, protocol):
    for fields, start in REFUSED[protocol.name]:
        exchange = api.post(protocol.request() | fields)
        assert exchange.status == 400 and start in exchange.error()["message"], exchange.received
    assert not api.provider.requests
    assert sent(api, n=1, logprobs=False, top_logprobs=0, audio=None).dialogue == [("user", "Hi")]


def test_a_count_of_tokens_is_an_estimate(api, protocol):
    def count(*history, **fields):
        body = protocol.request(*history, **fields)
        return api.post(body, path="/v1/messages/count_tokens").json()["input_tokens"]

    words = "word " * 3000
    tool = protocol.tool() | {"description": words}
    for tokens in (count(words), count(system=words), count(tools=[tool])):
        assert 3000 <= tokens <= 6000
    image = user(file_part(protocol, png() + bytes(300_000), "image/png"))
    assert 1000 < count(image) < 2000 and len(json.dumps(image)) > 400_000
    assert count("Hi") < 20 and not api.provider.requests
