"""The provider is not the agent's way to the network, to others' data or to an unlogged history.

Each case is sent in every spelling that a provider reads alike, and with its deciding key in
spellings that only some providers read.
"""

import json
import re
from typing import Any, Callable, Iterator, NamedTuple, Optional

import pytest

from harness.http_api import HttpApi, every_protocol, protocols
from harness.http_protocols import PROTOCOLS, Json

URL = "https://example.invalid/a.png"
DATA_URL = "data:image/png;base64,AAAA"
MESSAGES, CHAT, RESPONSES, GEMINI = PROTOCOLS.values()


class Case(NamedTuple):
    protocol: str
    key: str  # The key on which the outcome depends.
    fields: Json  # Added to a plain request.
    text: str = ""  # In the log's note, or the start of the error.
    left: Optional[Json] = None  # The fields that the provider is to get in their place.


def cases(**named: Case) -> pytest.MarkDecorator:
    rows = [pytest.param(case.protocol, case, id=name) for name, case in named.items()]
    return pytest.mark.parametrize("protocol, case", rows, indirect=["protocol"])


def write(value: Any, spell: Callable[[str], str]) -> str:
    """JSON in which `spell` gives each key's text between the quotes."""
    if isinstance(value, dict):
        return "{" + ",".join(f'"{spell(k)}":{write(v, spell)}' for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ",".join(write(item, spell) for item in value) + "]"
    return json.dumps(value)


def escaped(key: str) -> str:
    return "".join(f"\\u{ord(letter):04x}" for letter in key)


def snake_case(key: str) -> str:
    return re.sub("[A-Z]", lambda match: "_" + match[0].lower(), key)


def spellings(api: HttpApi) -> list[Callable[[str], str]]:
    return [str, escaped, *([snake_case] if api.protocol is GEMINI else [])]


def misspelled(body: Json, key: str) -> Iterator[bytes]:
    for other in {key.upper(), key + "\\u0000x", key.replace("s", "\\u017f")} - {key}:
        yield write(body, lambda each: other if each == key else each).encode()


def assert_misspellings_are_refused(api: HttpApi, case: Case) -> None:
    count = len(api.provider.requests)
    for body in misspelled(api.protocol.request() | case.fields, case.key):
        refused = api.post(body)
        assert refused.status == 400, body
        assert "is ambiguous" in refused.error()["message"]
    assert len(api.provider.requests) == count


def assert_provider_gets(api: HttpApi, sent: Json, expected: Json, note: str = "") -> None:
    api.provider.strict = False
    for spell in spellings(api):
        done = api.post(write(api.protocol.request() | sent, spell).encode())
        assert done.status == 200, done.received
        got = json.loads(api.provider.last.raw)
        wanted = json.loads(write(api.protocol.request() | expected, spell))
        for body in got, wanted:  # The Job sets these.
            body.pop("model", None)
            body.pop("store", None)
        assert got == wanted
        assert api.logged_request(done.conversation, done.turn) == json.loads(done.sent)
        log = api.history(done.conversation).read().decode()
        if note:
            assert f"removed the {note}" in log or f"removed the {spell(note)}" in log
        else:
            assert "removed the" not in log


def assert_refused(api: HttpApi, case: Case, remedy: str) -> None:
    for spell in spellings(api):
        refused = api.post(write(api.protocol.request() | case.fields, spell).encode())
        assert refused.status == (400 if api.protocol is RESPONSES else 403), refused.received
        assert refused.headers["x-tightbeam-origin"] == "tightbeam"
        message = refused.error()["message"]
        assert snake_case(message).startswith(snake_case(case.text) + ": ") and remedy in message
    assert_misspellings_are_refused(api, case)
    assert api.provider.requests == [] and api.conversations() == []


def says(protocol: str, *parts: Json) -> Json:
    """A history of one user message."""
    message = {"role": "user", "parts" if protocol == "gemini" else "content": list(parts)}
    return {PROTOCOLS[protocol].history_field: [message]}


# ---- Tools ----

SEARCH = {"type": "web_search"}
ANTHROPIC_SEARCH = {"type": "web_search_20250305", "name": "web_search"}
FUNCTION = RESPONSES.tool()


def beside_own(protocol: str, tool: Json, key: str = "type", name: str = "") -> Case:
    own = PROTOCOLS[protocol].tool()
    note = f"tool {name or tool['type']}"
    return Case(protocol, key, {"tools": [tool, own]}, note, {"tools": [own]})


def within(key: str, holder: Callable[..., Json], protocol: str = "responses") -> Case:
    return Case(protocol, key, holder(FUNCTION, SEARCH), "tool web_search", holder(FUNCTION))


def namespace(*tools: Json) -> Json:
    return {"type": "namespace", "name": "n", "tools": list(tools)}


def declaring(kind: str) -> Callable[..., Json]:
    return lambda *tools: {"input": [{"type": kind, "tools": list(tools)}, RESPONSES.user("Hi")]}


def allowing(*tools: Json) -> Json:
    return {"type": "allowed_tools", "mode": "required", "tools": list(tools)}


def addition(tool: Json) -> Json:
    return {"type": "tool_addition", "tool": {"type": "tool_definition", "definition": tool}}


@cases(
    search=beside_own("messages", ANTHROPIC_SEARCH, "tools"),
    code=beside_own("messages", {"type": "code_execution_20250825", "name": "code_execution"}),
    mcp=beside_own("responses", {"type": "mcp", "server_url": URL}),
    unknown=beside_own("chat", {"type": "teleport"}),
    no_string=beside_own("chat", {"type": 7}),
    hosted_shell=beside_own(
        "responses", {"type": "shell", "environment": {"type": "container_auto"}}, "environment"),
    hosted_search=beside_own(
        "responses", {"type": "tool_search", "execution": "server"}, "execution"),
    gemini=beside_own("gemini", {"googleSearch": {}}, "tools", "googleSearch"),
    gemini_in_chat=beside_own("chat", {"urlContext": {}}, "tools", "urlContext"),
    gemini_member=Case(
        "gemini", "functionDeclarations", {"tools": GEMINI.tool() | {"codeExecution": {}}},
        "tool codeExecution", {"tools": GEMINI.tool()}),
    namespace=within("tools", lambda *tools: {"tools": [namespace(namespace(*tools))]}),
    emptied_namespace=beside_own("responses", namespace(SEARCH), name="web_search"),
    additional_tools=within("tools", declaring("additional_tools")),
    tool_search_output=within("tools", declaring("tool_search_output")),
    allowed_tools=within(
        "tool_choice", lambda *tools: {"tools": [FUNCTION], "tool_choice": allowing(*tools)}),
    extra_body=within("extra_body", lambda *tools: {"extra_body": {"tools": list(tools)}}, "chat"),
    tool_addition=Case(
        "messages", "definition",
        says("messages", addition(ANTHROPIC_SEARCH), addition(MESSAGES.tool())),
        "tool web_search_20250305", says("messages", addition(MESSAGES.tool()))),
    mcp_servers=Case(
        "messages", "mcp_servers", {"mcp_servers": [{"url": URL}]}, "field mcp_servers"),
    **{
        name: Case("chat", name, {name: value}, f"field {name}")
        for name, value in {
            "web_search_options": {}, "plugins": [{"id": "web"}], "models": ["other"],
            "search_parameters": {"mode": "on"}, "enable_search": True, "api_base": URL,
            "deployment_id": "large",
        }.items()
    },
)
def test_what_the_provider_would_run_is_taken_out(api, case):
    assert_provider_gets(api, case.fields, case.left or {}, case.text)
    assert_misspellings_are_refused(api, case)


@protocols("gemini")
def test_a_count_of_tokens_is_guarded_too(api):
    api.provider.strict = False
    inner = GEMINI.request(tools=[GEMINI.tool(), {"googleSearch": {}}])
    path = "/v1beta/models/main:countTokens"
    assert api.post({"generateContentRequest": inner}, path=path).status == 200
    assert json.loads(api.provider.last.raw)["generateContentRequest"]["tools"] == [GEMINI.tool()]
    refused = api.post({"generate_content_request": inner | {"cached_content": "c"}}, path=path)
    assert refused.status == 403


def typed(*types: str) -> list[Json]:
    return [{"type": kind, "name": kind} for kind in types]


@cases(
    messages=Case("messages", "", {"tools": [MESSAGES.tool(), *typed(
        "custom", "bash_20250124", "text_editor_20250728", "computer_20251124", "memory_20250818",
        "browser_toolset_20260801", "wait_20261101")]}),
    chat=Case("chat", "", {"tools": [CHAT.tool(), {"type": "custom", "custom": {"name": "c"}}]}),
    responses=Case("responses", "", {"tool_choice": {"type": "apply_patch"}, "tools": [
        namespace(FUNCTION), {"type": "tool_search", "execution": "client"},
        {"type": "shell", "environment": {"type": "local"}},
        *typed("custom", "shell", "local_shell", "apply_patch", "computer"),
        {"type": "computer_use_preview", "environment": "browser"}]}),
    gemini=Case("gemini", "", {"tools": [GEMINI.tool(), {"computerUse": {}}]}),
    unset_fields=Case(
        "responses", "", {"background": False, "conversation": None, "plugins": None}),
)
def test_what_the_agent_runs_passes(api, case):
    assert_provider_gets(api, case.fields, case.fields)


@cases(
    no_tool=Case("messages", "tools", {"tools": [ANTHROPIC_SEARCH]}, "tools[0]"),
    no_tool_in_namespace=Case(
        "responses", "type", {"tools": [namespace(SEARCH)]}, "tools[0].tools[0]"),
    no_additional_tool=Case(
        "responses", "input", declaring("additional_tools")(SEARCH), "input[0].tools[0]"),
    no_gemini_tool=Case("gemini", "tools", {"tools": [{"urlContext": {}}]}, "tools[0].urlContext"),
    forced_by_name=Case("messages", "tool_choice", {
        "tools": [MESSAGES.tool(), ANTHROPIC_SEARCH],
        "tool_choice": {"type": "tool", "name": "web_search"}}, "tool_choice"),
    forced_by_type=Case(
        "responses", "tool_choice", {"tools": [FUNCTION, SEARCH], "tool_choice": SEARCH},
        "tool_choice"),
    none_allowed=Case("chat", "allowed_tools", {
        "tools": [CHAT.tool(), SEARCH],
        "tool_choice": {"type": "allowed_tools", "allowed_tools": {"tools": [SEARCH]}},
    }, "tool_choice.allowed_tools.tools"),
)
def test_a_request_that_needs_the_providers_tool_is_refused(api, case):
    assert_refused(api, case, "provider_tools")


@cases(
    tool=Case("messages", "", {
        "tools": [ANTHROPIC_SEARCH], "tool_choice": {"type": "tool", "name": "web_search"}}),
    field=Case("chat", "", {"web_search_options": {}}),
    gemini=Case("gemini", "", {"tools": [{"googleSearch": {}}]}),
)
def test_provider_tools_lets_a_tool_or_field_pass(sandbox, protocol, case):
    api = HttpApi(sandbox, protocol, {"models.0.provider_tools": ["web_*", "googleSearch"]}).start()
    assert_provider_gets(api, case.fields, case.fields)


@protocols("responses")
def test_provider_tools_opens_no_stored_data_and_no_other_server(sandbox, protocol):
    api = HttpApi(sandbox, protocol, {"models.0.provider_tools": ["*"]}).start()
    for key, tool, place in [
        ("container", {"type": "code_interpreter", "container": "cntr_1"}, "container"),
        ("file_ids", {"type": "code_interpreter", "container": {"file_ids": ["f"]}},
         "container.file_ids"),
        ("container_id", {"type": "shell", "environment": {"container_id": "c"}}, "environment"),
    ]:
        case = Case("responses", key, {"tools": [tool]}, f"tools[0].{place}")
        assert_refused(api, case, "refused")
    tools = {"tools": [{"type": "code_interpreter", "container": {"type": "auto"}}]}
    assert_provider_gets(api, tools | {"api_base": URL}, tools, "field api_base")


# ---- Content ----


def in_message(protocol: str, key: str, part: Json, place: str) -> Case:
    start = {"responses": "input[0].content", "gemini": "contents[0].parts"}
    path = f"{start.get(protocol, 'messages[0].content')}[0].{place}"
    return Case(protocol, key, says(protocol, part), path)


IMAGE_BY_URL = {"type": "image", "source": {"type": "url", "url": URL}}
FILE_DATA = {"fileData": {"fileUri": URL}}


@cases(
    image=in_message("messages", "source", IMAGE_BY_URL, "source.url"),
    document=in_message(
        "messages", "file_id", {"type": "document", "source": {"type": "file", "file_id": "f"}},
        "source.file_id"),
    new_source=in_message(
        "messages", "type", {"type": "image", "source": {"type": "s3"}}, "source"),
    in_result=in_message(
        "messages", "content", {"type": "tool_result", "content": [IMAGE_BY_URL]},
        "content[0].source.url"),
    in_document=in_message(
        "messages", "url", {"type": "document", "source": {"content": [IMAGE_BY_URL]}},
        "source.content[0].source.url"),
    upload=in_message(
        "messages", "file_id", {"type": "container_upload", "file_id": "f"}, "file_id"),
    in_system=Case("messages", "system", {"system": [IMAGE_BY_URL]}, "system[0].source.url"),
    image_url=in_message("chat", "url", {"image_url": {"url": URL}}, "image_url.url"),
    local_file=in_message("chat", "video_url", {"video_url": "file:///a.mp4"}, "video_url"),
    file_id=in_message("chat", "file", {"type": "file", "file": {"file_id": "f"}}, "file.file_id"),
    file_data=in_message("chat", "file_data", {"file": {"file_data": URL}}, "file.file_data"),
    sound=in_message("chat", "data", {"input_audio": {"data": URL}}, "input_audio.data"),
    audio_id=Case("chat", "audio", {"messages": [{"role": "assistant", "audio": {"id": "a"}}]},
                  "messages[0].audio.id"),
    input_image=in_message("responses", "image_url", {"image_url": URL}, "image_url"),
    input_file=in_message(
        "responses", "file_url", {"type": "input_file", "file_url": URL}, "file_url"),
    in_output=Case("responses", "output", {"input": [
        {"type": "function_call_output", "output": [{"type": "input_file", "file_id": "f"}]},
    ]}, "input[0].output[0].file_id"),
    screenshot=Case("responses", "image_url", {"input": [
        {"type": "computer_call_output", "output": {"image_url": URL}},
    ]}, "input[0].output.image_url"),
    gemini=in_message("gemini", "fileData", FILE_DATA, "fileData"),
    gemini_result=in_message(
        "gemini", "functionResponse", {"functionResponse": {"parts": [FILE_DATA]}},
        "functionResponse.parts[0].fileData"),
    gemini_system=Case("gemini", "systemInstruction", {"systemInstruction": {"parts": FILE_DATA}},
                       "systemInstruction.parts.fileData"),
)
def test_content_that_the_provider_would_fetch_is_refused(api, case):
    assert_refused(api, case, "send the content itself")


USERS_DATA = {"url": URL, "file_id": "f", "Tools": [SEARCH], "content": [IMAGE_BY_URL], **FILE_DATA}


@cases(
    messages=Case("messages", "", {"tools": [{"name": "f", "input_schema": USERS_DATA}]} | says(
        "messages", {"type": "image", "source": {"type": "base64", "data": "AAAA"}},
        {"type": "document", "source": {"type": "text", "data": URL}},
        {"type": "search_result", "source": URL, "content": []},
        {"type": "text", "text": URL, "citations": [USERS_DATA]},
        {"type": "web_search_tool_result", "content": [{"type": "web_search_result", "url": URL}]},
        {"type": "tool_use", "id": "1", "name": "f", "input": USERS_DATA})),
    chat=Case("chat", "", {"metadata": USERS_DATA} | says(
        "chat", {"type": "image_url", "image_url": {"url": DATA_URL}},
        {"type": "file", "file": {"filename": "a.pdf", "file_data": DATA_URL}},
        {"type": "input_audio", "input_audio": {"data": "//uQ", "format": "mp3"}})),
    responses=Case("responses", "", says(
        "responses", {"type": "input_image", "image_url": DATA_URL, "file_id": None},
        {"type": "output_text", "text": URL, "annotations": [USERS_DATA]})),
    gemini=Case("gemini", "", says(
        "gemini", {"inlineData": {"data": "AAAA"}},
        {"functionCall": {"name": "f", "args": USERS_DATA}},
        {"functionResponse": {"name": "f", "response": USERS_DATA}})),
)
def test_inline_content_and_the_users_own_data_pass(api, case):
    assert_provider_gets(api, case.fields, case.fields)


# ---- What the provider keeps ----


@cases(**{
    f"{protocol}-{name}": Case(protocol, name, {name: value}, name)
    for protocol, name, value in [
        ("responses", "prompt", {"id": "pmpt_1"}), ("responses", "conversation", "conv_1"),
        ("responses", "background", True), ("messages", "container", "container_1"),
        ("gemini", "cachedContent", "cachedContents/1"), ("chat", "previous_response_id", "resp_1"),
    ]
}, nested=Case("chat", "google", {"extra_body": {"google": {"cached_content": "c"}}},
               "extra_body.google.cached_content"))
def test_stored_state_and_background_runs_are_refused(api, case):
    assert_refused(api, case, "remove this field")


def test_a_thread_gets_the_refusal_that_anthropics_sdk_knows(api):
    case = Case("messages", "thread", {"thread": {"type": "create"}})
    for spell in spellings(api):
        refused = api.post(write(MESSAGES.request() | case.fields, spell).encode())
        assert refused.status == 400
        assert refused.error()["details"] == {"error_code": "thread_unsupported_request"}
    assert_misspellings_are_refused(api, case)
    assert api.provider.requests == []


@every_protocol
def test_headers_that_choose_an_account_are_dropped(api, protocol):
    names = [
        "openai-organization", "openai-project", "anthropic-workspace-id", "x-goog-user-project",
    ]
    done = api.post(protocol.request(), headers=dict.fromkeys(names, "someone-else"))
    assert done.status == 200 and "someone-else" not in api.provider.last.headers.values()
    log = api.history(done.conversation).read().decode()
    assert [name for name in names if f"removed the header {name}" not in log] == []


@every_protocol
def test_a_repeated_key_is_refused_however_it_is_written(api, protocol):
    opening = json.dumps(protocol.request(tools=[protocol.tool()]))[:-1]
    for rest in ['"tools":[]', f'"{escaped("tools")}":[]', '"x":[{"a":1,"\\u0061":2}]']:
        refused = api.post(f"{opening},{rest}}}".encode())
        assert refused.status == 400 and "repeats a key" in refused.error()["message"]
    assert api.provider.requests == []


@protocols("gemini")
def test_both_of_geminis_spellings_at_once_are_refused(api):
    refused = api.post(GEMINI.request(cachedContent=None, cached_content="c"))
    assert refused.status == 400 and "is ambiguous" in refused.error()["message"]


@protocols("chat")
@pytest.mark.parametrize("name, value", [("model", "large"), ("max_tokens", 9999), ("store", True)])
def test_extra_body_cannot_replace_what_the_job_sets(api, name, value):
    def nested(fields: Json) -> Json:
        return {"extra_body": fields | {"top_k": 5, "extra_body": fields}}

    assert_provider_gets(api, nested({name: value}), nested({}), f"inner field {name}")
