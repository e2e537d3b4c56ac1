"""Inputs that providers refuse as they are. Each gets its right value, and ends no conversation."""

import contextlib
import json

import grpc
import pytest

from fakes import DEADLINE, images
from fakes.dialect import data_event
from fakes.provider import DIALECTS
from fakes.script import Cut, End, Finish, Raw, StreamError, Thinking, ToolCall, Usage
from harness import every_provider, openai_only
from harness.agent import Turn
from harness.contract import SERVICE, blocks, image, pb, result, tool, user
from harness.dialogue import plain
from harness.notes import REMOVED_NOTE
from harness.sandbox import model

LS, PWD = {"command": "ls"}, {"command": "pwd"}
GO, OK, ON = ("user", "go"), ("assistant", "OK"), ("user", "[Continue.]")
CALL_LS, CALL_PWD = ("call", "bash", LS), ("call", "bash", PWD)
NO_RESULT = ("result", "[No result came for this call.]")


class Talk:
    """One conversation of a controller that has a model for each provider."""

    def __init__(self, controller, agent, provider, name):
        self.agent, self.provider, self.name = agent, provider, name
        self.history = controller.history(name)

    def start(self, *messages, **fields):
        return self.agent.start(
            *messages, conversation=self.name, model=self.provider.label, **fields
        )

    def answer(self, *steps, **fields):
        """Starts a turn that the model answers so."""
        self.provider.reply(*steps)
        return self.start("go", **{"tools": [tool()]} | fields)

    def sent(self):
        return plain(self.provider.last.dialogue)

    def logged(self):
        return self.history.records()[-1]


def calls_of(complete):
    return [(call.name, json.loads(call.input_json)) for call in complete.tool_calls]


@contextlib.contextmanager
def named(case):
    try:
        yield
    except Exception as error:
        error.add_note(f"in the case {case!r}")
        raise


@pytest.fixture
def each(sandbox, provider):
    """Runs `check(talk, *row)` for each row of a table, in a conversation of its own.

    Then every provider must answer the next turn; and so again after a restart, on a copy of the
    log as the row left it, which must lead to the same requests.
    """
    fakes = [provider] + [sandbox.provider(name) for name in DIALECTS if name != provider.label]
    controller = sandbox.controller(changes={"models": [model(fake.label) for fake in fakes]})
    for fake in fakes:
        controller.credentials(fake.label).point_at(fake)

    def go_on(agent, name):
        for fake in fakes:
            assert agent.ask("next", conversation=name, model=fake.label) == "OK"
        return [fake.last.dialogue for fake in fakes]

    def run(table, check):
        agent, before = controller.start().agent(), []
        for number, (case, row) in enumerate(table.items()):
            talk = Talk(controller, agent, provider, f"case{number}")
            with named(case):
                check(talk, *row)
                controller.history(f"copy{number}").write(talk.history.read())
                before.append(go_on(agent, talk.name))
        agent = controller.restart()
        for number, case in enumerate(table):
            with named(case):
                assert go_on(agent, f"copy{number}") == before[number]

    return run


def stray(call_id, text, word="Result"):
    return [("user", f"[{word} of tool call {call_id}]"), ("user", text)]


A, B = result("t1", "a"), result("t2", "b")
GOT_A, GOT_B = ("result", "a"), ("result", "b")
WAIT = ("user", "wait")

# After the calls t1 and t2: the messages of each turn, and what the provider gets after the calls.
RESULTS = {
    "text and no result": ([[user("wait")]], [NO_RESULT, NO_RESULT, WAIT]),
    "no messages": ([[]], [NO_RESULT, NO_RESULT]),
    "only the first": ([[A]], [GOT_A, NO_RESULT]),
    "only the second": ([[B]], [NO_RESULT, GOT_B]),
    "for no call": ([[result("t9", "z"), A, B]], [GOT_A, GOT_B, *stray("t9", "z")]),
    "an error for no call": (
        [[result("t9", "z", is_error=True)]], [NO_RESULT, NO_RESULT, *stray("t9", "z", "Error")],
    ),
    "twice": ([[A, result("t1", "z"), B]], [GOT_A, GOT_B, *stray("t1", "z")]),
    "twice, in two turns": ([[A, B], [A]], [GOT_A, GOT_B, OK, *stray("t1", "a")]),
    "one of them late": ([[A], [B]], [GOT_A, NO_RESULT, OK, *stray("t2", "b")]),
    "blank": ([[result("t1", "\n"), result("t2")]], [("result", "[No output.]")] * 2),
    "the agent speaks for the model": (
        [[pb.Message(role="assistant", content=blocks("hm ")), A]],
        [NO_RESULT, NO_RESULT, ("assistant", "hm "), *stray("t1", "a")],
    ),
}


@every_provider
def test_results_that_do_not_match_the_calls(each):
    def check(talk, turns, expected):
        talk.answer(ToolCall("bash", LS, id="t1"), ToolCall("bash", PWD, id="t2")).complete()
        for messages in turns:
            assert talk.start(*messages).text() == "OK"
        assert talk.sent() == [GO, CALL_LS, CALL_PWD, *expected]
        # The log has what came, and none of the repairs.
        given = [message.tool_call_id for turn in turns for message in turn]
        logged = [record.get("tool_call_id") for record in talk.history.records()]
        assert list(filter(None, logged)) == list(filter(None, given))

    each(RESULTS, check)


HALF, LIMIT = ToolCall("bash", '{"command": "rm -r /tm'), Finish("max_tokens")
SILENT = [("assistant", "[No answer.]")]

# What the model writes; the agent's stop reason, text and calls; and the answer as it is sent back.
ANSWERS = {
    "nothing": ([], pb.END_TURN, "", [], SILENT),
    "an empty block": ([""], pb.END_TURN, "", [], SILENT),
    "a newline": (["\n"], pb.END_TURN, "", [], SILENT),
    "only thinking": ([Thinking("hm"), LIMIT], pb.MAX_TOKENS, "", [], SILENT),
    "an empty block and a call": (
        ["", ToolCall("bash", LS)], pb.TOOL_USE, "", [("bash", LS)], [CALL_LS, NO_RESULT],
    ),
    "no arguments": (
        [ToolCall("bash")], pb.TOOL_USE, "", [("bash", {})], [("call", "bash", {}), NO_RESULT],
    ),
    "a tool that was not offered": (
        [ToolCall("shell", LS)], pb.TOOL_USE, "", [("shell", LS)],
        [("call", "shell", LS), NO_RESULT],
    ),
    "a NUL and a lone surrogate in arguments": (
        [ToolCall("bash", r'{"a":"x\u0000y\ud83d"}')], pb.TOOL_USE, "",
        [("bash", {"a": "x\0y\ufffd"})], [("call", "bash", {"a": "x\0y\ufffd"}), NO_RESULT],
    ),
    "the limit inside a call": ([HALF, LIMIT], pb.MAX_TOKENS, "", [], SILENT),
    "the limit after text": (["Hm", HALF, LIMIT], pb.MAX_TOKENS, "Hm", [], [("assistant", "Hm")]),
    "the limit inside the second call": (
        [ToolCall("bash", LS), HALF, LIMIT], pb.MAX_TOKENS, "", [("bash", LS)],
        [CALL_LS, NO_RESULT],
    ),
}
# Gemini sends a call whole, or not at all.
FRAGMENTS = {
    "the limit before the arguments": (
        [ToolCall("bash", ""), LIMIT], pb.MAX_TOKENS, "", [], SILENT,
    ),
}


def check_answer(talk, steps, stop, text, calls, expected):
    turn = talk.answer(*steps)
    assert (turn.complete().stop_reason, turn.text()) == (stop, text)
    assert calls_of(turn.complete()) == calls
    assert len({call.id for call in turn.complete().tool_calls} - {""}) == len(calls)
    assert talk.history.texts() == ["go", text]
    assert [(call["name"], call["input"]) for call in talk.logged().get("tool_calls", [])] == calls
    talk.start("wait").complete()
    assert talk.sent() == [GO, *expected, WAIT]


@every_provider
def test_answers_with_parts_missing(each, provider):
    each(ANSWERS | ({} if provider.name == "gemini" else FRAGMENTS), check_answer)


# What the model writes, and a part of the agent's error.
BROKEN = {
    "cut inside a call": (["Hm", HALF, Cut()], ""),
    "closed inside a call": ([HALF, End()], ""),
    "an error inside a call": ([HALF, StreamError("Overloaded", 502)], "Overloaded"),
    "cut after a whole call": ([ToolCall("bash", LS), Cut()], ""),
}


@every_provider
def test_a_call_in_a_broken_stream_is_an_error_and_is_not_stored(each):
    def check(talk, steps, clue):
        error = talk.answer(*steps).error()
        assert error.code in (500, 502) and error.kind == pb.TurnError.OTHER
        assert clue in error.message == talk.logged()["message"]
        assert talk.history.texts() == ["go"]
        assert talk.start().text() == "OK" and talk.sent() == [GO]

    each(BROKEN, check)


# The calls that the model writes. The last cannot be read.
UNREADABLE = {
    "half of the arguments": [[HALF]],
    "words as arguments": [[ToolCall("bash", "ls -l")]],
    "a list as arguments": [[ToolCall("bash", '["ls"]')]],
    "Python as arguments": [[ToolCall("bash", "{'a': True}")]],
    "two objects": [[ToolCall("bash", '{"a":1}{"a":2}')]],
    "a good call and a bad one": [[ToolCall("bash", LS), ToolCall("other", "{,}")]],
}


@every_provider
def test_a_call_that_cannot_be_read_is_not_run_and_the_model_is_told(each):
    def check(talk, calls):
        complete = talk.answer(*calls).complete()
        *good, (name, told) = calls_of(complete)
        assert (complete.stop_reason, name) == (pb.TOOL_USE, "invalid_tool_call")
        assert good == [(call.name, call.input) for call in calls[:-1]]
        if talk.provider.name == "gemini":  # It sends nothing of the call.
            assert "MALFORMED_FUNCTION_CALL" in told["error"]
        else:
            assert f'"{calls[-1].name}"' in told["error"]
            assert told["start_of_arguments"] == calls[-1].input
        results = [result(call.id, "no such tool") for call in complete.tool_calls]
        assert talk.start(*results).text() == "OK"
        assert ("call", name, told) in talk.sent()

    each(UNREADABLE, check)


EMPTY = ("user", "[Empty message.]")
PNG = images.png()

# The first messages of a conversation, and what the provider gets.
MESSAGES = {
    "a newline": ([user("\n")], [EMPTY]),
    "other blanks": ([user(" \t\r\u00a0\u2003\u3000\x1f\x85")], [EMPTY]),
    "no blocks": ([user()], [EMPTY]),
    "blank blocks beside text": ([user("", "go", "\n")], [GO]),
    "a blank block beside an image": ([user("", image(PNG))], [("image", "image/png", PNG)]),
    "a result": ([A], stray("t1", "a")),
    "an answer": (
        [pb.Message(role="assistant", content=blocks("Hi "))], [ON, ("assistant", "Hi "), ON],
    ),
    "a call without arguments": (
        [user("go"), pb.Message(role="assistant", tool_calls=[{"id": "t1", "name": "bash"}])],
        [GO, ("call", "bash", {}), NO_RESULT],
    ),
    "WebP as image/png": ([user(image(images.WEBP))], [("image", "image/webp", images.WEBP)]),
    "JPEG as image/jpg": (
        [user(image(images.JPEG, "image/jpg"))], [("image", "image/jpeg", images.JPEG)],
    ),
    "no label": ([user(image(PNG, ""))], [("image", "image/png", PNG)]),
}


@every_provider
def test_empty_and_mislabelled_messages(each):
    def check(talk, messages, expected):
        assert talk.start(*messages, system="\n").text() == "OK"
        assert (talk.sent(), talk.provider.last.system) == (expected, "")
        assert talk.history.texts()[:-1] == [
            "".join(block.text.text for block in message.content) for message in messages
        ]
        content = [b for record in talk.history.records() for b in record.get("content", [])]
        labels = [block["media_type"] for block in content if block["type"] == "image"]
        assert labels == [item[1] for item in expected if item[0] == "image"]

    each(MESSAGES, check)


INVALID, OVER_LIMIT = grpc.StatusCode.INVALID_ARGUMENT, grpc.StatusCode.RESOURCE_EXHAUSTED
NOT_IMAGES = {
    "HTML": (b"<!DOCTYPE html><html>Not found</html>", INVALID),
    "SVG": (b'<svg xmlns="http://www.w3.org/2000/svg"/>', INVALID),
    "no bytes": (b"", INVALID),
    "only the magic": (images.PNG_MAGIC, INVALID),
    "a sound in WebP's container": (b"RIFF\x24\0\0\0WAVEfmt " + bytes(32), INVALID),
    "past every provider's size": (PNG + bytes(20 << 20), OVER_LIMIT),
}


def test_what_is_no_image_is_refused_before_it_is_stored(each):
    def check(talk, data, code):
        talk.answer(ToolCall("bash", LS, id="t1")).complete()
        before = talk.history.lines()
        for message in user("Look", image(data)), result("t1", "Look", image(data)):
            status = talk.start(message).status()
            assert status.code() == code and "messages[0]: content[1]" in status.details()
        assert talk.history.lines() == before

    each(NOT_IMAGES, check)


@every_provider
def test_an_image_that_only_the_provider_finds_damaged_leaves_the_history(each):
    def check(talk, make, expected):
        talk.answer(ToolCall("bash", LS, id="t1")).complete()
        error = talk.start(make(image(images.png(40, 40)[:800]))).error()
        assert error.kind == pb.TurnError.INPUT
        assert talk.provider.refusals.pop().message in error.message
        talk.start("wait").complete()
        assert talk.sent() == [GO, CALL_LS, *expected, WAIT]

    refused = ("result", "The tool ran, but its output was refused.")
    each({
        "from a person": (user, [NO_RESULT, ("user", REMOVED_NOTE)]),
        "from a tool": (lambda picture: result("t1", picture), [refused]),
    }, check)


def test_an_image_past_one_providers_size_is_left_out_there_alone(each):
    def check(talk, size, count, note):
        picture = images.png(*size)
        talk.start(user("go", image(picture), *[image(PNG)] * count)).complete()
        assert talk.sent()[0] == GO and note in talk.sent()[1][1]
        assert talk.sent()[2:] == [("image", "image/png", PNG)] * count
        assert len(talk.history.records()[1]["content"][1]["data"]) > len(picture)

    each({
        "too wide": ((8001, 1), 0, "8001x1 pixels was left out"),
        "too tall among many": ((1, 2001), 20, "1x2001 pixels was left out"),
        "too many bytes": ((2810, 2810), 0, "bytes was left out"),
    }, check)


# A tool's output, and the text that is logged and sent.
OUTPUTS = {
    "the start of a character": (b"caf\xc3", "caf\ufffd"),
    "the end of a character": (b"\xa9 au lait", "\ufffd au lait"),
    "Latin-1": (b"caf\xe9 noir", "caf\ufffd noir"),
    "an overlong form": (b"a\xc0\x80z", "a\ufffd\ufffdz"),
    "a NUL": (b"a\0z", "a\0z"),
    "only a NUL": (b"\0", "\0"),
    "a lone surrogate": (b"a\xed\xa0\xbdz", "a\ufffd\ufffd\ufffdz"),
    "the escape of a lone surrogate": (rb"a\ud83d", r"a\ud83d"),
    "controls and line ends": (b"\x1b[0m\r\n\x7f\xe2\x80\xa8\"\\", "\x1b[0m\r\n\x7f\u2028\"\\"),
}


@every_provider
def test_tool_output_of_any_bytes(each):
    def check(talk, output, expected):
        talk.answer(ToolCall("bash", LS, id="t1")).complete()
        # Python's protobuf would not write such a string.
        filler = "~" * len(output)
        request = pb.TurnRequest(messages=[result("t1", filler)], conversation=talk.name)
        call = talk.agent.channel.unary_stream(
            f"/{SERVICE}/Turn", response_deserializer=pb.TurnEvent.FromString
        )
        raw = request.SerializeToString().replace(filler.encode(), output)
        assert Turn(call(raw, timeout=DEADLINE)).text() == "OK"
        assert talk.sent() == [GO, CALL_LS, ("result", expected)]
        assert talk.history.texts() == ["go", "", expected, "OK"]

    each(OUTPUTS, check)


IDS = {
    "a colon and a dot": ("functions.get:0", "functions.get:1"),
    "alike but for a sign": ("get:0", "get.0", "get_0"),
    "alike but for a distant end": ("x" * 200 + "1", "x" * 200 + "2"),
    "base64": ("a+b/c==", "a|b"),
}


@every_provider
def test_ids_of_another_vendor(each):
    def check(talk, *ids):
        complete = talk.answer(*[ToolCall("bash", LS, id=one) for one in ids]).complete()
        assert tuple(call.id for call in complete.tool_calls) == ids
        assert tuple(call["id"] for call in talk.logged()["tool_calls"]) == ids
        talk.start(*[result(one, f"of {one}") for one in reversed(ids)]).complete()
        assert talk.sent()[1 + len(ids):] == [("result", f"of {one}") for one in ids]

    each(IDS, check)


NAMES = {
    "67 characters": ("x" * 66 + "1", "x" * 66 + "2"),
    "a dot": ("files.read", "files_read", "files/read"),
    "no letter first": ("3d_render", "-v"),
    "not ASCII": ("lire un fichier é", "検索", "削除"),
}


@every_provider
def test_the_agent_and_the_log_know_a_tool_by_its_own_name(each):
    def check(talk, *names):
        reply = talk.provider.hold()
        turn = talk.start("go", tools=map(tool, names))
        offered = [name for name, _, _ in reply.wait_request().tools]
        reply.finish(*[ToolCall(name, LS) for name in offered])
        assert calls_of(turn.complete()) == [(name, LS) for name in names]
        assert tuple(filter(None, (e.tool_use_start.name for e in turn.events))) == names
        assert tuple(call["name"] for call in talk.logged()["tool_calls"]) == names
        talk.start(*[result(call.id, "a") for call in turn.complete().tool_calls]).complete()
        assert [item[1] for item in talk.sent() if item[0] == "call"] == offered

    each(NAMES, check)


BY_PATH = {"type": "object", "properties": {"path": {"type": "string"}}, "required": ["path"]}
BY_URL = {"type": "object", "properties": {"url": {"type": "string"}}, "required": ["url"]}

# A schema, and the properties that the model must be offered.
SCHEMAS = {
    "anyOf": ({"anyOf": [BY_PATH, BY_URL]}, ["path", "url"]),
    "oneOf beside a type": ({"type": "object", "oneOf": [BY_PATH, BY_URL]}, ["path", "url"]),
    "allOf beside properties": (BY_PATH | {"allOf": [BY_URL]}, ["path", "url"]),
    "references under anyOf": (
        {"anyOf": [{"$ref": "#/$defs/a"}, {"$ref": "#/$defs/b"}],
         "$defs": {"a": BY_PATH, "b": BY_URL}}, [],
    ),
    "no type": ({"properties": BY_PATH["properties"]}, ["path"]),
    "a list of types": (BY_PATH | {"type": ["object", "null"]}, ["path"]),
    "empty": ({}, []),
}


@every_provider
def test_a_schema_whose_root_is_no_plain_object(each):
    def check(talk, schema, properties):
        get = pb.ToolDefinition(name="get", description="Gets", parameters_json=json.dumps(schema))
        talk.answer("OK", tools=[get]).complete()
        assert talk.history.events("tools")[0]["tools"][0]["parameters"] == schema
        ((_, description, offered),) = talk.provider.last.tools
        assert (offered["type"], list(offered["properties"])) == ("object", properties)
        assert offered.get("$defs") == schema.get("$defs")
        assert offered.get("required") == schema.get("required")
        for word in schema.keys() & {"anyOf", "oneOf", "allOf"}:
            assert json.loads(description[description.index("{"):]) == {word: schema[word]}

    each(SCHEMAS, check)


def chunk(**choice):
    return data_event({"choices": [{"index": 0, **choice}]})


def whole_call(arguments, **members):
    function = {"name": "bash", "arguments": json.dumps(arguments)}
    return chunk(delta={"tool_calls": [{"function": function, **members}]})


STOP, DONE = chunk(delta={}, finish_reason="stop"), b"data: [DONE]\n\n"
TWO_CALLS = whole_call(LS, index=0, id="a") + whole_call(PWD, index=0, id="b")

# Each holds the same two calls.
COMPATIBLE = {
    "both at index 0": [TWO_CALLS + STOP + DONE],
    "no index": [whole_call(LS, id="a") + whole_call(PWD, id="b") + STOP + DONE],
    "index 0 and no id": [whole_call(LS, index=0) + whole_call(PWD, index=0) + STOP + DONE],
    "one id": [whole_call(LS, index=0, id="a") + whole_call(PWD, index=1, id="a") + STOP + DONE],
    "a finish without a delta": [TWO_CALLS + chunk(finish_reason="stop") + DONE],
    "a last chunk without a delta": [TWO_CALLS + STOP + chunk(finish_reason=None) + DONE],
    "a null delta": [chunk(delta=None) + TWO_CALLS + STOP + DONE],
    "no choices": [data_event({"id": "", "choices": []}) + TWO_CALLS + STOP + DONE],
    "no end mark": [TWO_CALLS + STOP],
}


@openai_only
def test_parallel_calls_as_compatible_servers_send_them(each):
    def check(talk, stream):
        check_answer(
            talk, [Raw(stream), End()], pb.TOOL_USE, "", [("bash", LS), ("bash", PWD)],
            [CALL_LS, CALL_PWD, NO_RESULT, NO_RESULT],
        )

    each(COMPATIBLE, check)


# How a stream is respelled, and the text that it then holds.
FRAMINGS = {
    "CRLF and no space": ({b"\n": b"\r\n", b"data: ": b"data:", b"event: ": b"event:"}, "é✓"),
    "CR": ({b"\n": b"\r"}, "é✓"),
    "comments and other fields": ({b"data: ": b": hm\nid: 7\nretry: 1\ndata: "}, "é✓"),
    "data on two lines": ({b"data: {": b"data: {\ndata: "}, "é✓"),
    "a lone surrogate": ({"✓".encode(): rb"\ud83d"}, "é\ufffd"),
    "half a character": ({"✓".encode(): b"\xe2"}, "é\ufffd"),
}


@every_provider
def test_every_spelling_of_a_stream_cut_at_every_byte(each):
    def check(talk, changes, text):
        reply = talk.provider.hold()
        turn = talk.start("go", tools=[tool()])
        writer = talk.provider.dialect.stream(reply.wait_request().body, Usage())
        stream = writer.start() + writer.text("é✓") + writer.tool_call(ToolCall("bash", LS))
        stream = (stream + writer.finish("tool_use")).replace(b"\r\n", b"\n")
        for old, new in changes.items():
            stream = stream.replace(old, new)
        reply.finish(*[Raw(bytes([byte])) for byte in stream], End())
        assert (turn.text(), turn.streamed) == (text, text)
        assert calls_of(turn.complete()) == [("bash", LS)]
        assert turn.complete().usage.output_tokens == Usage().output
        assert talk.history.texts() == ["go", text]

    each(FRAMINGS, check)


@every_provider
def test_a_changed_setup_after_thinking(each):
    def check(talk, change):
        talk.answer(Thinking("plan"), "Hi", system="first").complete()
        assert talk.start("wait", **change).text() == "OK"
        assert talk.provider.last.system == change.get("system", "first")
        # OpenAI itself leaves out the reasoning that no longer fits.
        thinking = [("thinking", "plan")] if talk.provider.label == "responses" else []
        assert talk.sent() == [GO, *thinking, ("assistant", "Hi"), WAIT]

    each({
        "another system prompt": [{"system": "second"}],
        "no system prompt": [{"system": ""}],
        "other tools": [{"tools": [tool(), tool("other")]}],
    }, check)


def test_more_tools_than_a_new_model_takes_cost_no_message(sandbox):
    provider = sandbox.provider("openai")
    agent = sandbox.controller(provider).start().agent()
    error = agent.start("hi", tools=[tool(f"t{number}") for number in range(129)]).error()
    assert error.kind == pb.TurnError.CONFIG and provider.refusals.pop().message in error.message
    assert agent.ask(tools=[tool()]) == "OK"
    assert provider.last.dialogue == [("user", "hi")]
