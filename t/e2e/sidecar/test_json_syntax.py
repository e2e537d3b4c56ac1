"""Our JSON reader and Python's agree on which texts are JSON, and on what a string means."""

import json
import random
import re

from harness.socket_client import Runtime

PARSE_ERROR = -32700
SEED = 8259
CASES = 3000
DOCUMENT = b'{"a":[1,-0.5e+10,true,false,null,{}],"\\u0062":"x\\n\\ud83d\\ude00\\\\", "c" : [[]]}'
SIGNS = [bytes([byte]) for byte in b'{}[]:,"\\/ \t\r\n\v\f\0' b"0123eE.+-udtn\x7f\xc3\xff"]
STRING_PARTS = [
    b"a", b"u", b"\\\\", b'\\"', b"\\n", b"\\/", b"\\u0000", b"\\u00e9", b"\\uD83D", b"\\ude00",
    "é".encode(), "😀".encode(), b"\xff", b"\xc3", b"\xed\xa0\x80", b"\xc0\xaf",
]


def is_json(text):
    """Bad UTF-8 inside a string is repaired, so any byte may stand there."""
    try:
        json.loads(text.decode("latin-1"))
    except ValueError:
        return False
    return True


def damaged(rng):
    text = DOCUMENT
    for _ in range(rng.randint(1, 2)):
        at = rng.randrange(len(text) + 1)
        text = text[:at] + rng.choice([b"", *SIGNS]) + text[at + rng.randint(0, 2):]
    return text


def test_a_damaged_document_is_refused_exactly_if_python_refuses_it(daemon):
    rng = random.Random(SEED)
    connection = daemon.connect(Runtime)
    accepted = 0
    for text in (damaged(rng) for _ in range(CASES)):
        connection.write(text)
        is_accepted = connection.read()["error"]["code"] != PARSE_ERROR
        assert is_accepted == is_json(text), text
        accepted += is_accepted
    assert CASES / 20 < accepted < CASES / 2


def meaning(spelling):
    """Each bad byte and each lone surrogate becomes U+FFFD."""
    text = re.sub("[\udc80-\udcff]", "\ufffd", spelling.decode(errors="surrogateescape"))
    return re.sub("[\ud800-\udfff]", "\ufffd", json.loads(f'"{text}"'))


def test_strings_are_decoded_as_python_decodes_them(daemon, runtime):
    rng = random.Random(SEED)
    spellings = [b"".join(rng.choices(STRING_PARTS, k=5)) + b"." for _ in range(CASES)]
    blocks = b",".join(b'{"type":"text","text":"%s"}' % spelling for spelling in spellings)
    params = b'{"messages":[{"role":"user","content":[%s]}]}' % blocks
    runtime.write(b'{"jsonrpc":"2.0","id":1,"method":"turn","params":%s}' % params)
    assert runtime.reply().text == "OK"

    [stored] = [record for record in daemon.history().records() if record.get("role") == "user"]
    assert [block["text"] for block in stored["content"]] == [meaning(s) for s in spellings]
