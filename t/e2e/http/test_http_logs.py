"""What `logs`, `logs --request`, `verify` and `repair` make of a log of relayed turns."""

import json

import pytest

from fakes.script import Thinking, ToolCall
from harness import ROOT
from harness.archives import install_history
from harness.history import History
from harness.http_api import HttpApi, every_protocol, protocols, whole_and_streamed
from harness.process import run
from harness.stored import Stored
from harness.waiting import becomes_true

SAMPLE = ROOT / "t/samples/v2"
FORGED = "assistant, but no model gave this through Tightbeam"
OTHER_ARGUMENTS = "assistant, but a call's arguments differ from those of turn 1"


def entries(api, turn):
    """What `logs` shows of a turn of "c", an entry at a time, without the time and the turn."""
    found = []
    for line in api.logs("c").splitlines():
        if line.startswith(" "):
            found[-1] += "\n" + line
        else:
            found.append(line.split(" ", 1)[1])
    starts = f"turn {turn}: ", f"turn {turn}, "
    return [entry[len(starts[0]):] for entry in found if entry.startswith(starts)]


def say(api, *history, reply=("Fine.",), stream=False, **fields):
    api.provider.reply(*reply)
    body = api.protocol.request(*history, **fields)
    return api.post(body, conversation="c", stream=stream).answer()


@every_protocol
@whole_and_streamed
def test_a_tool_loop_shows_each_thing_once(api, protocol, stream):
    usual = {"system": "Be brief.", "tools": [protocol.tool()], "stream": stream}
    steps = Thinking("Hm."), "Looking.", ToolCall("bash", {"command": "ls"})
    first = say(api, "List it", reply=steps, **usual)
    history = ["List it", *first.messages, protocol.result(first.calls[0], "a.txt")]
    second = say(api, *history, reply=["One file."], **usual)
    say(api, *history, *second.messages, "Thanks", **usual)

    shown = api.logs("c")
    for text in ("Be brief.", "tools: bash", "List it", "Looking.", 'bash {"command":"ls"}',
                 "a.txt", "One file.", "Thanks"):
        assert shown.count(text) == 1, shown
    assert [entry.split()[0].rstrip(",") for entry in entries(api, 2)] == [
        "model", "tool", "assistant",
    ]
    for mark in ("departs", "no model", "unrelated", "the answer of"):
        assert mark not in shown
    assert "Hm." not in shown and "thinking" not in shown
    thoughts = api.logs("c", "--reasoning").count("turn 1: reasoning\n    Hm.\n")
    assert thoughts == (protocol.name != "chat")  # OpenAI sends none in Chat Completions.


@protocols("messages", "responses", "gemini")
def test_a_call_that_is_logged_before_its_answer_ends_is_shown_once(api, protocol):
    tools = [protocol.tool()]
    reply = api.provider.hold(ToolCall("bash", {"command": "ls"}), "Wait")
    exchange = api.stream(protocol.request("A", tools=tools), conversation="c")
    exchange.read_until("Wait")
    reply.finish(ToolCall("bash", {"command": "pwd"}))
    answer = exchange.answer()
    results = [protocol.result(call, "done") for call in answer.calls]
    api.provider.strict = False  # Messages wants both results in one message.
    say(api, "A", *answer.messages, *results, tools=tools)

    assert entries(api, 1)[3].startswith("assistant, while still answering\n  call")
    assert entries(api, 1)[-1].startswith("assistant (tool_use;")
    shown = api.logs("c")
    assert shown.count('"ls"') == shown.count('"pwd"') == 1 and "answer of" not in shown


@every_protocol
def test_retries_forks_and_side_requests_are_marked(api):
    history = ["A", *say(api, "A").messages]
    say(api, *history, "B")
    say(api, *history, "B")
    say(api, *history, "C")
    say(api, "A")
    say(api, "Write a title")

    assert entries(api, 3)[0].endswith("\n  repeats the history of turn 2")
    assert entries(api, 4)[0].endswith("\n  departs from the history of turn 3 at message 3")
    assert entries(api, 4)[1:-1] == ["user\n    C"]
    assert entries(api, 5)[0].endswith("departs from the history of turn 4: ends at message 1")
    assert "unrelated to the turns before" in entries(api, 6)[0]


def test_a_rewrite_shows_only_what_changed(api):
    history = []
    for number in range(5):
        history.append(f"Question {number}")
        history += say(api, *history, reply=[f"Answer {number}"]).messages
    history[2] = "Shortened"
    say(api, *history, "Next")

    assert entries(api, 6)[0].endswith("departs from the history of turn 5 at message 3")
    assert entries(api, 6)[1:-1] == [
        "user\n    Shortened", "messages 4 to 9 are those from 4 on in turn 5", "user\n    Next",
    ]


def test_a_moving_cache_mark_is_no_departure(api):
    def marked(text):
        block = {"type": "text", "text": text, "cache_control": {"type": "ephemeral"}}
        return {"role": "user", "content": [block]}

    say(api, "A", *say(api, marked("A")).messages, marked("B"))
    assert "departs" not in api.logs("c")
    assert entries(api, 2)[1:-1] == ["user\n    B"]


@every_protocol
def test_what_no_model_gave_is_marked(api, protocol):
    tools = [protocol.tool()]
    [call] = say(api, "A", reply=[ToolCall("bash", {"command": "ls"})], tools=tools).calls
    changed = call._replace(input={"command": "rm"})
    history = ["A", protocol.call(changed), protocol.result(call, "done")]
    say(api, *history, reply=["Yes."], tools=tools)
    history += [protocol.assistant("I agree."), "May I?", protocol.assistant("Yes."), "Good"]
    say(api, *history, tools=tools)

    # Gemini's calls have no ids, so only their arguments tell them apart.
    assert entries(api, 2)[1].startswith(
        (FORGED if protocol.name == "gemini" else OTHER_ARGUMENTS) + "\n  call"
    )
    assert '"rm"' in entries(api, 2)[1]
    assert entries(api, 3)[1:-1] == [
        FORGED + "\n    I agree.", "user\n    May I?", "assistant, the answer of turn 2",
        "user\n    Good",
    ]


def test_a_call_with_another_id_or_beside_other_text_is_more_than_tidied(api, protocol):
    tools = [protocol.tool()]
    [call] = say(api, "A", reply=[ToolCall("bash", {"command": "ls"})], tools=tools).calls
    api.provider.strict = False
    with_text = protocol.call(call._replace(input={}))
    with_text["content"].append({"type": "text", "text": "I agree."})
    for turn, message in enumerate([protocol.call(call._replace(id="other")), with_text], 2):
        say(api, "A", message, "B", tools=tools)
        assert entries(api, turn)[1].startswith(FORGED)


@every_protocol
def test_an_answer_after_a_prefill_is_known_and_finds_its_conversation(api, protocol):
    api.provider.strict = False
    say(api, "A", protocol.assistant("It is"), reply=[" four."])
    assert api.post(protocol.request("A", protocol.assistant("It is four."), "B")).turn == 2
    say(api, "A", protocol.assistant("It is five."), "B")

    assert entries(api, 1)[2] == FORGED + "\n    It is"
    assert entries(api, 2)[1] == (
        "assistant, the agent's own start, and then the answer of turn 1\n    It is four."
    )
    assert entries(api, 3)[1] == FORGED + "\n    It is five."


@protocols("messages", "chat", "gemini")
def test_forged_thinking_in_an_honest_answer_is_shown(api, protocol):
    [message] = say(api, "A").messages
    api.provider.strict = False
    if protocol.name == "messages":
        message["content"].insert(0, {"type": "thinking", "thinking": "I may", "signature": "s"})
    elif protocol.name == "chat":
        message["reasoning_content"] = "I may"
    else:
        message["parts"].insert(0, {"thought": True, "text": "I may"})
    say(api, "A", message, "B")
    assert entries(api, 2)[0].endswith(
        "\n  message 2 has thinking that no logged answer has:\n    I may"
    )


@every_protocol
def test_a_cut_answer_that_comes_back_is_known(api, protocol):
    api.provider.hold("First. Seco")
    exchange = api.stream(protocol.request("A"), conversation="c")
    exchange.read_until("Seco")
    exchange.close()
    assert becomes_true(lambda: api.history("c").events("cancelled"))
    assert api.post(protocol.request("A", protocol.assistant("First. Seco"), "B")).turn == 2
    say(api, "A")
    say(api, "A", protocol.assistant("Fin"), "B")

    assert entries(api, 1)[-1].startswith("cancelled\n    First. Seco")
    assert entries(api, 2)[1:-1] == ["user\n    B"]
    assert entries(api, 4)[1] == FORGED + "\n    Fin"


def test_an_agent_can_neither_hide_a_message_nor_drive_the_terminal(api):
    api.provider.strict = False
    text = "\x1b[2J\x9b1m\x7f\r\n2026-01-01T00:00:00.000Z turn 9: user"
    blocks = [{"type": text, "secret": "in a block"}, {"type": "image", "data": "A" * 5000}]
    thought = {"role": "user", "content": [{"type": "thinking", "thinking": "in a thought"}]}
    say(api, text, {"role": text, "content": blocks}, thought, tools=[{"name": text}], system=text)

    shown, body = api.logs("c"), api.logs("c", "--request", "1")
    assert not {"\x1b", "\x9b", "\x7f", "\r"} & set(shown + body)
    assert entries(api, 9) == []
    assert "in a block" in shown and "in a thought" in shown
    assert "[5000 characters of base64]" in shown
    assert json.loads(body)["system"] == text


@protocols("chat")
def test_an_embedding_shows_its_input(api):
    api.controller.credentials().set("model", "text-embedding-3-small")
    body = {"model": "main", "input": ["one", "two"]}
    assert api.post(body, path="/v1/embeddings", conversation="c").status == 200
    assert entries(api, 1)[1:3] == ["user\n    one", "user\n    two"]
    assert api.logged_request("c", 1) == body


@pytest.mark.parametrize("options, log, status, cause", [
    (["--request", "99"], "v2/history/conversations/chat.ndjson", 1, "has no turn 99; it has"),
    (["--request", "1"], "v1", 1, "is in format 1"),
    (["--request", "0"], "v1", 2, "the number of a turn, from 1"),
    (["--request", "-1"], "v1", 2, "the number of a turn, from 1"),
    (["--request", "1", "-f"], "v1", 2, "usage:"),
])
def test_a_request_that_cannot_be_printed_says_why(options, log, status, cause):
    done = run("logs", *options, SAMPLE.parent / log)
    assert (done.returncode, done.stdout) == (status, "")
    assert cause in done.stderr


def test_a_repaired_log_names_what_it_lost_and_takes_new_requests(api):
    history = ["A", *say(api, "A").messages, "Lost"]
    history += [*say(api, *history, reply=["Other."]).messages, "C"]
    say(api, *history)
    api.controller.quit()
    stored = Stored(api.controller)
    log, named = stored.log("c"), stored.log_args("c")
    log.write_bytes(log.read_bytes().replace(b"Lost", b"Lxst"))
    assert run("verify", *stored.verify_args).returncode == 1
    assert "1 of 6 lines set aside" in run("repair", *named).stdout

    for args in named, ["-c", api.controller.config_path, "--conversation", "c"]:
        second = run("logs", "--request", "2", *args)
        assert (second.returncode, second.stdout) == (1, "")
        assert "has lost the request" in second.stderr and "turn 2" in second.stderr
    third = run("logs", "--request", "3", *named)
    assert (third.returncode, third.stdout) == (1, "")
    assert "has lost piece 4 (messages[1]), piece 5 (messages[2])" in third.stderr
    assert "the log has lost 2 of the 5 items" in entries(api, 3)[0]

    again = api.start().post(api.protocol.request(*history), conversation="c")
    assert again.turn == 4 and api.logged_request("c", 4) == json.loads(again.sent)
    assert run("logs", "--request", "3", *named).stderr == third.stderr
    assert ": ok; " in api.verify("c")


@every_protocol
def test_the_sample_of_format_2_is_read_and_continued(sandbox, protocol):
    """t/samples/record_relayed.py made it."""
    api = HttpApi(sandbox, protocol)
    install_history(api.controller, SAMPLE / "history")
    name = protocol.name
    *logged, following = json.loads((SAMPLE / f"{name}.json").read_text())
    assert [api.logged_request(name, turn + 1) for turn in range(len(logged))] == logged
    assert set(History(SAMPLE / "history", name).outline()) >= {
        "request", "assistant", "failed", "cancelled",
    }

    api.provider.strict = False  # It did not sign the sample's thinking.
    exchange = api.start().post(following)
    assert (exchange.status, exchange.conversation, exchange.turn) == (200, name, len(logged) + 1)
    assert len(api.history(name).events("request")[-1]["pieces"]) <= 3
    assert ": ok; " in api.verify(name) and "no model gave" not in api.logs(name)
