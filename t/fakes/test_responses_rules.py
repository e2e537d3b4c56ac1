"""Each rule of the Responses checker fires, and lets the nearest valid request pass."""

import json

import pytest

from .refusal import Refusal
from .responses_rules import check_request, encrypt, tied_id

USER = {"role": "user", "content": "hi"}
ANSWER = {"id": "msg_1", "role": "assistant", "content": [{"type": "output_text", "text": "so"}]}
THOUGHT = {"type": "reasoning", "id": "rs_1", "summary": [], "encrypted_content": encrypt("a")}
CALL = {"type": "function_call", "call_id": "c1", "name": "bash", "arguments": "{}"}
OUTPUT = {"type": "function_call_output", "call_id": "c1", "output": "ok"}
TOOL = {"type": "function", "name": "bash"}


def request(*items, **members):
    return {"model": "o3", "input": [USER, *items], **members}


def namespace(tool):
    return {"type": "namespace", "name": "n", "tools": [tool]}


def check(body):
    headers = {"authorization": "Bearer k", "content-type": "application/json"}
    return check_request(headers, json.dumps(body).encode(), "k")


REFUSED = [
    (400, "messages: Extra inputs", request(messages=[])),
    (400, "it is empty", request(input=[])),
    (400, "Previous response", request(previous_response_id="resp_1")),
    (400, "expected a value >= 16", request(max_output_tokens=15)),
    (400, "include_usage: Extra", request(stream_options={"include_usage": True})),
    (400, "'temperature' is not supported", request(temperature=1)),
    (400, "'reasoning' is not supported", request(model="gpt-4o", reasoning={"effort": "low"})),
    (400, "function: Extra", request(tools=[{"type": "function", "function": {}}])),
    (400, "type': 'novel'", request(tools=[{"type": "novel"}])),
    (400, "does not match", request(tools=[namespace(TOOL | {"name": "a.b"})])),
    (400, "Invalid schema", request(
        {"type": "additional_tools", "tools": [TOOL | {"parameters": {}}]}
    )),
    (404, "'msg_1' not found", request({"type": "item_reference", "id": "msg_1"})),
    (404, "'msg_2' not found", request({"id": "msg_2"})),
    (404, "'rs_1' not found", request(THOUGHT | {"encrypted_content": None}, ANSWER)),
    (400, "not be verified", request(THOUGHT | {"encrypted_content": encrypt("a")[:8]}, ANSWER)),
    (400, "required following item", request(THOUGHT, USER)),
    (400, "required 'reasoning' item", request(ANSWER | {"id": tied_id("msg_1", "rs_1")})),
    (400, "Encrypted content is not", request(
        model="gpt-4o", include=["reasoning.encrypted_content"]
    )),
    (400, "'ls' not found", request(tools=[TOOL], tool_choice=TOOL | {"name": "ls"})),
    (400, "format.name", request(text={"format": {"type": "json_schema", "schema": {}}})),
    (400, "data URL of a PDF", request(
        USER | {"content": [{"type": "input_file", "filename": "a", "file_data": "JVBERi0="}]}
    )),
    (400, "begins with 'fc'", request(CALL | {"id": "c1"}, OUTPUT)),
    (400, "Duplicate item", request(ANSWER, USER, ANSWER)),
    (400, "type': 'output_text'", request(ANSWER | {"role": "user"})),
    (400, "role': 'tool'", request(USER | {"role": "tool"})),
    (400, "arguments: Input has the wrong", request(CALL | {"arguments": {}}, OUTPUT)),
    (400, "1 to 64 characters", request(CALL | {"call_id": "c" * 65})),
    (400, "No tool output found", request(CALL, USER)),
    (400, "No tool call found", request(OUTPUT)),
    (400, "No tool call found", request(CALL, OUTPUT | {"type": "custom_tool_call_output"})),
    (400, "context window", request(input="word" * 200_001)),
]


def test_a_valid_request_passes():
    body = request(
        THOUGHT, ANSWER, CALL | {"parsed_arguments": None}, OUTPUT, store=False,
        tools=[TOOL, namespace(TOOL), {"type": "web_search"}], max_output_tokens=16,
    )
    assert check(body) == body


@pytest.mark.parametrize("status, wording, body", REFUSED, ids=[case[1] for case in REFUSED])
def test_a_bad_body_is_refused(status, wording, body):
    with pytest.raises(Refusal, match=wording) as caught:
        check(body)
    assert caught.value.status == status
