"""Bedrock, Azure and Vertex AI: we send what their own SDKs send, in own and in relayed turns."""

import json
import subprocess
from typing import NamedTuple

import pytest

from fakes import DEADLINE, images
from fakes.script import ToolCall
from harness import ROOT, outside_tool
from harness.clouds import api_at
from harness.contract import image, tool, user
from harness.http_protocols import PROTOCOLS
from harness.process import environment

AZURE = "my-resource.openai.azure.com"
VERTEX = "aiplatform.googleapis.com"
NEW, OLD = "2025-04-01-preview", "2024-10-21"
PROJECT = "/v1/projects/p/locations/europe-west4"
# They tell of the client or the connection, and ask nothing of the service.
CLIENT_HEADERS = ("user-agent", "x-stainless-", "x-goog-api-client", "accept", "sec-fetch-", "host",
                  "connection", "content-length")


class Case(NamedTuple):
    host: str
    path: str  # Of base-url.
    model: str
    protocol: str
    sdk: str
    options: dict  # ORIGIN stands for the fake's address.
    api: str = ""
    deployment: str = ""  # If base-url has it, and `model` is another name.


def dated(version, **more):
    return {"endpoint": "ORIGIN", "apiVersion": version, **more}


CLAUDE_BASE, V1_BASE = {"baseURL": "ORIGIN/anthropic"}, {"baseURL": "ORIGIN/openai/v1"}
CASES = {
    "bedrock mantle": Case("bedrock-mantle.us-east-1.api.aws", "", "anthropic.claude-sonnet-5-6",
                           "messages", "AnthropicBedrockMantle", CLAUDE_BASE),
    "bedrock runtime": Case("bedrock-runtime.us-east-1.amazonaws.com", "/anthropic",
                            "global.anthropic.claude-sonnet-5-6", "messages", "Anthropic",
                            CLAUDE_BASE),
    "azure claude": Case("my-resource.services.ai.azure.com", "/anthropic/v1/messages", "my-claude",
                         "messages", "AnthropicFoundry", CLAUDE_BASE),
    "azure v1": Case(AZURE, "/", "my-gpt", "responses", "OpenAI", V1_BASE),
    "azure v1 chat": Case(AZURE, "/openai/v1/", "my-chat", "chat", "OpenAI", V1_BASE, "chat"),
    "azure dated": Case(AZURE, f"/openai/responses?api-version={NEW}", "my-gpt", "responses",
                        "AzureOpenAI", dated(NEW)),
    "azure dated chat": Case(AZURE, f"?api-version={OLD}", "my-chat", "chat", "AzureOpenAI",
                             dated(OLD)),
    "azure deployment": Case(AZURE, f"/openai/deployments/my-gpt?api-version={NEW}", "gpt-6.2-sol",
                             "responses", "AzureOpenAI", dated(NEW), deployment="my-gpt"),
    "azure deployment chat": Case(
        AZURE, f"/openai/deployments/my-chat/chat/completions?api-version={OLD}", "o3", "chat",
        "AzureOpenAI", dated(OLD, deployment="my-chat")),
    "vertex": Case(VERTEX, "", "gemini-3.8-flash", "gemini", "GoogleGenAI",
                   {"vertexai": True, "httpOptions": {"baseUrl": "ORIGIN"}}),
    "vertex project": Case(
        "europe-west4-" + VERTEX, PROJECT, "google/gemini-3.8-flash", "gemini", "GoogleGenAI",
        {"vertexai": True, "httpOptions": {"baseUrl": "ORIGIN", "apiVersion": PROJECT[1:]}}),
}
# Here the general SDK sends a bearer token. We send the header that the cloud documents.
KEY_HEADERS = {"Anthropic": "x-api-key", "OpenAI": "api-key"}


def start(sandbox, authority, case):
    api = api_at(sandbox, authority, case.host, case.protocol)
    api.controller.credentials().fill({
        "provider": api.provider.name, "base-url": f"https://{case.host}{case.path}",
        "model": case.model, "api-key": api.provider.api_key, "headers": "X-Team: blue-whales\n",
    } | ({"api": case.api} if case.api else {}))
    return api.start()


def essentials(call, case):
    headers = {k: v for k, v in call.headers.items() if not k.startswith(CLIENT_HEADERS)}
    if case.sdk in KEY_HEADERS and "authorization" in headers:
        headers[KEY_HEADERS[case.sdk]] = headers.pop("authorization").removeprefix("Bearer ")
    return call.path, headers, call.body


def assert_sdk_sends_the_same(cloud, case, methods):
    """The SDK is given our bodies' fields. It picks the path and the headers, and may refuse or
    change a field."""
    ours = list(cloud.calls)
    options = json.loads(json.dumps(case.options).replace("ORIGIN", cloud.origin))
    options |= {"apiKey": cloud.api_key, "defaultHeaders": {"X-Team": "blue-whales"}}
    if case.protocol == "messages":  # The SDKs' default is a later version, with no temperature.
        options["defaultHeaders"]["anthropic-version"] = "2023-06-01"
    options.get("httpOptions", {})["headers"] = options["defaultHeaders"]
    requests = [(method, call.body | {"model": case.deployment or case.model})
                for method, call in zip(methods, ours, strict=True)]
    done = subprocess.run(
        ["node", ROOT / "t/sdk/cloud.js"], capture_output=True, encoding="utf-8", timeout=DEADLINE,
        input=json.dumps({"name": case.sdk, "options": options, "requests": requests}),
        env=environment({"NODE_PATH": f"{outside_tool('TB_TEST_SDK_DIR')}/node_modules",
                         "NODE_EXTRA_CA_CERTS": str(cloud.ca)}),
    )
    assert done.returncode == 0, done.stderr
    theirs = cloud.calls[len(ours):]
    for our_call, their_call in zip(ours, theirs, strict=True):
        for our_part, their_part in zip(essentials(our_call, case), essentials(their_call, case)):
            assert our_part == their_part


def finish_relayed_loop(api, protocol, **fields):
    api.provider.reply(ToolCall("bash", {"command": "ls"}))
    fields["tools"] = [protocol.tool()]
    answer = api.post(protocol.request("List", **fields), stream=True).answer()
    history = ["List", *answer.messages, protocol.result(answer.calls[0], "a.txt")]
    assert api.post(protocol.request(*history, **fields)).answer().text == "OK"
    assert api.provider.last.dialogue[-1][-1] == "a.txt"


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_requests_equal_those_of_the_clouds_sdk(sandbox, cloud_authority, case):
    api = start(sandbox, cloud_authority, case)
    assert api.controller.agent().ask("Hi", system="Be brief", tools=[tool()]) == "OK"
    methods = [case.protocol] * 3
    fields = {}
    if case.protocol == "gemini":
        methods = ["streamGenerateContent", "streamGenerateContent", "generateContent"]
        fields = {"generationConfig": {"topK": 3}, "store": False}
    finish_relayed_loop(api, api.protocol, **fields)
    assert_sdk_sends_the_same(api.provider, case, methods)


@pytest.mark.parametrize("name", ["azure v1", "azure dated"])
def test_embeddings_equal_those_of_azures_sdk(sandbox, cloud_authority, name):
    case = CASES[name]._replace(model="my-embedder")
    api = start(sandbox, cloud_authority, case)
    body = {"model": "main", "input": "Hi", "encoding_format": "float"}
    assert api.post(body, path="/v1/embeddings").status == 200
    assert_sdk_sends_the_same(api.provider, case, ["embeddings"])


def test_a_count_of_tokens_equals_that_of_vertexs_sdk(sandbox, cloud_authority):
    api = start(sandbox, cloud_authority, CASES["vertex"])
    inner = api.protocol.request("Hi", system="Be brief", model="models/main", safetySettings=[])
    counted = api.post({"generateContentRequest": inner}, path="/v1beta/models/main:countTokens")
    assert counted.status == 200
    assert_sdk_sends_the_same(api.provider, CASES["vertex"], ["countTokens"])


def test_vertexs_v1_gets_no_ids_of_calls_and_the_log_says_so(sandbox, cloud_authority):
    api = start(sandbox, cloud_authority, CASES["vertex project"])
    call = {"functionCall": {"name": "bash", "id": "c1"},
            "thoughtSignature": "skip_thought_signature_validator"}
    result = {"functionResponse": {"name": "bash", "id": "c1", "response": {"id": "kept"}}}
    api.ask("List", {"role": "model", "parts": [call]}, {"role": "user", "parts": [result]},
            conversation="c")
    assert api.provider.last.dialogue[1:] == [("call", None, "bash", {}), ("result", None, "kept")]
    assert "fields that Vertex AI lacks left out" in api.history("c").path.read_text()


def test_an_image_that_is_too_large_for_bedrock_becomes_a_note(sandbox, cloud_authority):
    api = start(sandbox, cloud_authority, CASES["bedrock runtime"])
    agent = api.controller.agent()
    for size, kind in (3_900_000, "image"), (4_000_000, "user"):
        picture = image(images.png().ljust(size, b"\0"))
        assert agent.ask(user(picture), conversation=kind) == "OK"
        assert api.provider.last.dialogue[0][0] == kind


@pytest.mark.parametrize("name", ["bedrock mantle", "azure deployment", "vertex project"])
def test_a_translated_tool_loop_reaches_the_cloud(sandbox, cloud_authority, name):
    api = start(sandbox, cloud_authority, CASES[name])
    api.protocol = PROTOCOLS["messages" if name.startswith("vertex") else "chat"]
    api.controller.credentials().set("api", "responses")
    finish_relayed_loop(api, api.protocol)
    assert api.provider.last.headers["x-team"] == "blue-whales"


@pytest.mark.parametrize("case, remedy", [
    (CASES["azure v1"]._replace(path="/openai/deployments/my-gpt"), "add ?api-version="),
    (CASES["azure claude"]._replace(host="api.anthropic.com"), "Claude takes no API key"),
], ids=["no version", "claude on vertex"])
def test_an_address_that_cannot_work_is_refused(sandbox, cloud_authority, case, remedy):
    api = start(sandbox, cloud_authority, case)
    if case.protocol == "messages":
        api.controller.credentials().set("base-url", f"https://{VERTEX}{PROJECT}")
    api.controller.log.allow("base-url")
    assert remedy in api.controller.agent().start("Hi").error().message
    assert api.provider.connections == 0
