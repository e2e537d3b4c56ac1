"""Each rule of the Gemini checker fires, and lets the nearest valid request pass."""

import base64
import json

import pytest

from . import images
from .gemini_rules import NO_SIGNATURE, PATH, check_request, sign
from .refusal import Refusal

MODEL = "gemini-3.8-flash"
TEXT = {"text": "hi"}


def user(*parts):
    return {"role": "user", "parts": list(parts)}


def model(*parts):
    return {"role": "model", "parts": list(parts)}


def call(signature=NO_SIGNATURE, **members):
    part = {"functionCall": {"name": "bash", **members}}
    return part | ({"thoughtSignature": signature} if signature else {})


def result(**members):
    return {"functionResponse": {"name": "bash", "response": {}, **members}}


def picture(data, media_type="image/png"):
    return {"inlineData": {"mimeType": media_type, "data": base64.b64encode(data).decode()}}


def request(*contents, **members):
    return {"contents": [user(TEXT), *contents], **members}


def declaring(*functions):
    return request(tools=[{"functionDeclarations": [{"name": "bash"} | f for f in functions]}])


def check(body, key="k", name=MODEL):
    headers = {"x-goog-api-key": key, "content-type": "application/json"}
    return check_request(headers, json.dumps(body).encode(), "k", PATH.format(name))


REFUSED = [
    ("Invalid JSON payload", request(user({"text": "\ud800"}))),
    ('Unknown name "model"', request(model=MODEL)),
    ("at 'generation_config'", request(generationConfig={"max_tokens": 1})),
    ("max_output_tokens", request(generationConfig={"maxOutputTokens": 65_537})),
    ("temperature", request(generationConfig={"temperature": 3})),
    ("tool_type", declaring()),
    ("Invalid function name", declaring({"name": "7z"})),
    ("Invalid function name", declaring({"name": "a" * 65})),
    ("Duplicate function", declaring({}, {})),
    ("At most 512", declaring(*[{"name": f"t{i}"} for i in range(513)])),
    ("two schemas", declaring({"parameters": {}, "parametersJsonSchema": {}})),
    ("of type object", declaring({"parametersJsonSchema": {"anyOf": []}})),
    ('name "const"', declaring({"parameters": {"type": "object", "items": {"const": 1}}})),
    ("not specified", request(contents=[])),
    ("valid role", request(user(TEXT) | {"role": "assistant"})),
    ("must not be empty", request(user())),
    ("oneof field 'data'", request(systemInstruction={"parts": [{"text": ""}]})),
    ("end with a user", request(model(TEXT))),
    ("Unsupported MIME type", request(user(picture(images.GIF, "image/gif")))),
    ("Unable to process", request(user(picture(b"text")))),
    ("function_call.args", request(model(call(args="{}")), user(result()))),
    ("function_response.response", request(model(call()), user(result(response="ok")))),
    ("missing a thought_signature", request(model(call(None)), user(result()))),
    ("Corrupted", request(model(call(sign("gemini-2.5-flash", call()))), user(result()))),
    ("Corrupted", request(model(TEXT | {"thoughtSignature": sign(MODEL, call())}), user(TEXT))),
    ("response turn comes", request(user(result()))),
    ("call turn comes", request(model(TEXT), model(call()), user(result()))),
    ("number of function", request(model(call(), call()), user(result()), user(result()))),
    ("number of function", request(model(call()), user(result(), TEXT))),
    ("names and ids", request(model(call(id="a")), user(result()))),
    ("exceeds the maximum number of tokens", request(user({"text": "word" * 1_048_576}))),
]


def test_a_valid_request_passes():
    body = declaring({"parametersJsonSchema": {"type": "object", "const": 1}}) | request(
        model(call(sign(MODEL, call())), call(None, id="b")), user(result(), result(id="b")),
        user(picture(images.png())),
    )
    assert check(body) == body | {"model": MODEL}
    assert check(request(model(call(None)), user(result())), name="gemini-2.5-flash")


@pytest.mark.parametrize("wrong, status", [({"key": "other"}, 400), ({"name": "gemini-0"}, 404)])
def test_a_wrong_key_or_model_is_refused(wrong, status):
    with pytest.raises(Refusal) as caught:
        check(request(), **wrong)
    assert caught.value.status == status


@pytest.mark.parametrize("wording, body", REFUSED, ids=[case[0] for case in REFUSED])
def test_a_bad_body_is_refused(wording, body):
    with pytest.raises(Refusal, match=wording) as caught:
        check(body)
    assert caught.value.status == 400
