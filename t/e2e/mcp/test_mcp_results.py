"""Each piece of a result, and each error's reason, reaches the model once."""

import base64
import json

from fakes.images import png
from fakes.mcp import RpcError, text_result
from fakes.script import HttpError
from harness.mcp_rig import Rig

WORDS = "The quick brown fox jumps over the lazy dog."
PICTURE = png(40, 40)
DATA = base64.b64encode(PICTURE).decode()
IMAGE = {"type": "image", "mimeType": "image/png", "data": DATA}
SOUND = {"type": "audio", "mimeType": "audio/wav", "data": "UklGRgAA" * 99}


def test_structured_content_adds_only_what_is_new(sandbox, provider):
    rows = [{"id": i, "name": f"row {i}"} for i in range(3000)]
    resource = {"type": "resource", "resource": {"uri": "a:b", "text": WORDS}}
    cases = [
        ([WORDS], {"content": WORDS}, WORDS),
        (["ok"], {"data": {"value": "ok"}}, "ok"),
        (["42"], {"result": 42}, "42"),
        ([WORDS], {"content": [{"type": "text", "text": WORDS}]}, WORDS),
        ([f"File: {WORDS}"], {"text": WORDS}, f"File: {WORDS}"),
        (["a", "b"], {"result": ["a", "b"]}, "a\nb"),
        ([json.dumps(row) for row in rows], {"result": rows}, "\n".join(map(json.dumps, rows))),
        (['{"b": 2, "a": 1}'], {"a": 1, "b": 2}, '{"b": 2, "a": 1}'),
        ([WORDS], {"text": WORDS, "lines": 1}, WORDS + '\n{"text":"[given above]","lines":1}'),
        (["3"], {"count": 3, "more": True}, '3\n{"count":3,"more":true}'),
        (["Found:"], {"result": []}, 'Found:\n{"result":[]}'),
        (["The quick"], {"text": WORDS}, 'The quick\n{"text":"%s"}' % WORDS),
        ([resource], {"content": WORDS}, f"[Resource: a:b]\n{WORDS}"),
        ([SOUND], {"content": [SOUND]}, "[Some audio was left out: audio/wav]"),
    ]
    server = sandbox.mcp("json", "show")
    rig = Rig(sandbox, provider, a=server).start()
    for items, structured, expected in cases:
        content = [{"type": "text", "text": x} if isinstance(x, str) else x for x in items]
        server.script("show", {"content": content, "structuredContent": structured})
        assert rig.call("show") == (expected, False)


def test_an_image_is_shown_once_and_never_as_text(sandbox, provider):
    cases = [
        ([IMAGE], {"content": [IMAGE]}),
        ([IMAGE], {"base64": DATA, "width": 40}),
        ([IMAGE], {"url": f"data:image/png;base64,{DATA}"}),
        ([], {"screenshot": DATA, "again": DATA}),
    ]
    server = sandbox.mcp("json", "show")
    rig = Rig(sandbox, provider, a=server).start()
    for content, structured in cases:
        server.script("show", {"content": content, "structuredContent": structured})
        rig.call("show")
        blocks = rig.logged_results()[-1]["content"]
        assert [block["type"] for block in blocks].count("image") == 1
        assert DATA[:20] not in "".join(block.get("text", "") for block in blocks)
    assert rig.dialogue().count(("image", "image/png", PICTURE)) == len(cases)


def test_the_search_for_repeats_confirms_no_guess_at_the_token(sandbox, provider):
    server = sandbox.mcp("json", "show")
    rig = Rig(sandbox, provider, a=server).start()
    for guess in (server.token[:40], server.token[:39] + "z"):
        server.script("show", text_result(f"As {server.token}", structuredContent={"q": guess}))
        assert '\n{"q":"' in rig.call("show")[0]


def test_the_model_is_told_why_a_call_failed(sandbox, provider):
    server = sandbox.mcp("json", "work")
    cases = [
        (RpcError(-32602, "Invalid", {"field": "city"}), 'Invalid; data: {"field": "city"}'),
        (HttpError(403, '{"message":"Repository is archived"}'),
         "refused access. The server says: Repository is archived"),
        (HttpError(422, '{"detail":"no such city"}'), "HTTP 422. The server says: no such city"),
        (HttpError(429, f"Wait 9 s, {server.token} of {server.url}"),
         "Wait 9 s, [redacted] of [server]"),
        (HttpError(500, "disk full"), "It may have run. The server says: disk full"),
        (HttpError(502, "<html>Bad Gateway</html>"), "(HTTP 502). It may have run."),
    ]
    rig = Rig(sandbox, provider, a=server).start()
    for outcome, ending in cases:
        server.script("work", outcome)
        text, is_error = rig.call("work")
        assert is_error and text.endswith(ending), text
    assert rig.daemon.log.find("archived|no such city|disk full") == []
