"""Pages of a conversation, what they refer to, and `logs --conversation`."""

import base64
import io
import json
import os
import subprocess
import time

import pytest

from fakes import images
from fakes.script import HttpError, Raw, Thinking, ToolCall
from harness import BINARY, ROOT, every_provider, openai_only
from harness.console import Console
from harness.contract import image, options, result, tool, user
from harness.http_api import HttpApi, every_protocol, protocols, whole_and_streamed
from harness.process import run
from harness.stored import Stored
from harness.waiting import becomes_true

SAMPLES = ROOT / "t/samples"
LONG = 'Grüße \\ "x"\n' * 3000


def types(turn):
    return [entry["type"] for entry in turn["entries"] if entry["type"] != "change"]


def numbers(page):
    return [turn["turn"] for turn in page["turns"]]


def logs(instance, *args, conversation="default"):
    done = instance.command("logs", "--conversation", conversation, *args)
    assert done.returncode == 0, done.stderr
    return done.stdout


def chat_delta(**delta):
    """OpenAI itself sends no reasoning in Chat Completions, but other servers do."""
    return Raw(f"data: {json.dumps({'choices': [{'index': 0, 'delta': delta}]})}\n\n".encode())


@pytest.fixture
def relay(sandbox, protocol):
    api = HttpApi(sandbox, protocol)
    console = Console(sandbox, api.controller)
    return api.start(), console


def say(api, *history, reply=("Fine.",), stream=False, **fields):
    api.provider.reply(*reply)
    body = api.protocol.request(*history, **fields)
    return api.post(body, conversation="c", stream=stream).answer()


def test_a_tool_loop_with_an_image_and_a_long_result(console, provider):
    agent, png = console.instance.agent(), images.png()
    provider.reply(Thinking("Hm."), "Looking.", ToolCall("bash", {"command": "ls"}))
    [call] = agent.start(
        user("List it", image(png)), system="Be brief.", tools=[tool()]).complete().tool_calls
    provider.reply(HttpError(500, "Broken"))
    agent.start(result(call.id, LONG)).error()

    first, second = console.query("page")["turns"]
    assert (first["state"], first["model"], first["provider"]) == ("answered", "main", "anthropic")
    assert first["usage"]["output_tokens"] > 0 and first["duration_ms"] >= 0
    assert types(first) == ["system", "tools", "message", "reasoning", "answer"]
    assert first["entries"][4]["calls"] == [
        {"id": call.id, "name": "bash", "text": '{"command":"ls"}'}]
    picture = first["entries"][2]["content"][1]
    assert console.send("POST", "/api/image", {"ref": picture["ref"]}).body == png

    assert second["state"] == "failed" and second["entries"][1]["code"] == 500
    assert second["entries"][0]["call_id"] == call.id
    [block] = second["entries"][0]["content"]
    assert LONG.startswith(block["text"]) and len(block["text"].encode()) <= 8192
    assert console.query("content", ref=block["ref"])["text"] == LONG
    told = console.query("request", turn=2)
    assert not told["exact"] and json.loads(told["text"])[1]["content"][0]["text"] == LONG
    whole = json.loads(logs(console.instance, "--json"))["turns"]
    assert whole[1]["entries"][0]["content"] == [{"type": "text", "text": LONG}]
    assert "reasoning" not in types(whole[0])


def test_ranges_and_versions(console, provider):
    agent = console.instance.agent()
    for _ in range(7):
        provider.reply("Yes")
        agent.ask("Hi")
    for members, expected in [
        ({}, [5, 6, 7]), ({"before": 3}, [1, 2]), ({"before": 1}, []), ({"after": 2}, [3, 4, 5]),
        ({"after": 7}, []), ({"around": 4}, [3, 4, 5]), ({"around": 1}, [1, 2, 3]),
        ({"around": 99}, [5, 6, 7]), ({"after": 0, "by_place": True}, [1, 2, 3]),
    ]:
        assert numbers(console.query("page", limit=3, **members)) == expected, members
    version = console.query("page")["version"]
    assert console.query("page", version=version) == {"version": version, "unchanged": True}
    assert console.instance.command("reset").returncode == 0
    assert console.query("page", version=version)["turns"][-1]["entries"][-1]["event"] == "reset"

    for name, members, status in [
        ("page", {"limit": 201}, 400), ("page", {"before": "3"}, 400), ("page", {"after": -1}, 400),
        ("page", {"before": 1, "after": 1}, 400), ("page", {"conversation": "a/b"}, 400),
        ("page", {"conversation": "none"}, 404), ("content", {"ref": "1-0"}, 404),
        ("content", {"ref": "-1"}, 404), ("request", {"turn": 9}, 404), ("request", {}, 404),
    ]:
        assert console.send("POST", f"/api/query/{name}", members).status == status, members


def test_an_open_turn_is_told_from_one_that_a_crash_cut_off(console, provider):
    def state():
        answer = console.send("POST", "/api/query/page", {})
        return answer.ok()["turns"][-1]["state"]

    provider.hold("Hel")
    running = console.instance.agent().start("Hi")
    assert running.next_delta() == "Hel"
    assert state() == "open"
    console.instance.kill_worker("query")
    assert json.loads(logs(console.instance, "--json"))["turns"][0]["state"] == "open"
    console.instance.kill_worker("server")
    assert becomes_true(lambda: state() == "cut_off")
    console.instance.quit()
    assert json.loads(logs(console.instance, "--json"))["turns"][0]["state"] == "cut_off"


@every_provider
def test_reasoning_is_shown_and_is_stored_once(controller, agent, provider):
    for_chat = [chat_delta(reasoning_content="Let me see.")] if provider.name == "openai" else []
    provider.reply(*for_chat, Thinking("Let me see."), "Yes")
    assert not agent.start("Hi", options=options(show_reasoning=True)).complete().reasoning
    assert "Let me see." not in logs(controller)
    assert " reasoning\n    Let me see.\n" in logs(controller, "--reasoning")
    assert b"".join(controller.history().lines()).count(b"Let me see.") == 1


@openai_only
def test_reasoning_in_think_tags_is_logged(controller, agent, provider):
    provider.reply("<think>Let me", " see.</think>", "Yes")
    assert agent.ask("Hi") == "Yes"
    assert " reasoning\n    Let me see.\n" in logs(controller, "--reasoning")


@protocols("chat")
@pytest.mark.parametrize("key", ["reasoning", "reasoning_content"])
def test_relayed_reasoning_in_chat(api, key):
    steps = chat_delta(**{key: "Let me"}), chat_delta(**{key: " see."}), "Yes"
    say(api, "Hi", reply=steps, stream=True)
    assert "turn 1: reasoning\n    Let me see.\n" in api.logs("c", "--reasoning")
    assert b"".join(api.history("c").lines()).count(b"Let me see.") == 1


@protocols("messages", "responses", "gemini")
@whole_and_streamed
def test_relayed_reasoning_is_stored_once(api, stream):
    say(api, "Hi", reply=[Thinking("Let me see."), "Yes"], stream=stream)
    [turn] = json.loads(logs(api.controller, "--json", "--reasoning", conversation="c"))["turns"]
    assert turn["entries"][1] == {"type": "reasoning", "text": "Let me see."}
    assert b"".join(api.history("c").lines()).count(b"Let me see.") == 1


@every_protocol
def test_marks_are_the_same_on_a_page_far_from_what_they_refer_to(relay, protocol):
    api, console = relay
    usual = {"system": "Be brief.", "tools": [protocol.tool()]}
    old = say(api, "Other", reply=["An old answer"], **usual)
    history = ["List it"]
    answer = say(api, *history, reply=[Thinking("Hm."), ToolCall("bash", {"a": 1})], **usual)
    history += [*answer.messages, protocol.result(answer.calls[0], "a.txt")]
    side = []
    for number in range(16):
        side += [f"Side {number}"]
        side += say(api, *side, reply=[f"Reply {number}"]).messages
    history += say(api, *history, **usual).messages
    say(api, *history, "More", *old.messages, "So", protocol.assistant("Made up"), "Well?", **usual)

    everything = console.query("page", conversation="c")["turns"]
    assert types(everything[18]) == ["message", "answer"]
    assert [entry["given"] for entry in everything[19]["entries"] if "given" in entry] == [
        "whole", "no"]
    for turn in everything[:19]:
        [alone] = console.query("page", conversation="c", around=turn["turn"], limit=1)["turns"]
        assert alone == turn
    [last] = console.query("page", conversation="c", limit=1)["turns"]
    assert [entry for entry in last["entries"] if entry.get("given") == "no"] == [
        entry for entry in everything[19]["entries"] if entry.get("given") == "no"]
    exact = json.loads(logs(api.controller, "--request", "19", conversation="c"))
    assert exact == api.logged_request("c", 19)


def test_a_relayed_image_has_the_type_of_its_bytes(relay):
    api, console = relay
    api.provider.strict = False
    blocks = [
        {"type": "image", "source": {
            "type": "base64", "media_type": "text/html", "data": base64.b64encode(data).decode()}}
        for data in (images.png(), b"<b>Hi</b>")]
    say(api, {"role": "user", "content": blocks})
    picture, other = console.query("page", conversation="c")["turns"][0]["entries"][0]["content"]
    assert (picture["media_type"], other["type"]) == ("image/png", "other")
    content = console.query("content", conversation="c", ref=picture["ref"])
    assert base64.b64decode(content["data"]) == images.png()


def test_every_sample_reads_alike_by_path_by_name_and_in_pages(console):
    history = console.instance.history("c")
    for sample in sorted({*SAMPLES.rglob("*.ndjson")} - {*SAMPLES.rglob("checkpoint*.ndjson")}):
        history.write(sample.read_bytes())
        assert logs(console.instance, conversation="c") == run("logs", sample).stdout
        whole = json.loads(logs(console.instance, "--json", "--reasoning", conversation="c"))
        assert whole["turns"] and "loss" not in str([types(turn) for turn in whole["turns"]])
        for turn in whole["turns"]:
            page = console.query(
                "page", conversation="c", around=turn["place"], by_place=True, limit=1, whole=True)
            assert page["turns"] == [turn], sample


def test_a_torn_a_damaged_and_a_removed_log(console):
    history = console.instance.history("c")
    lines = (SAMPLES / "original/sidecar.ndjson").read_bytes().splitlines()
    history.write(b"\xef\xbb\xbf" + lines[0] + b"\r\n\r\n" + lines[1][:20])
    assert types(console.query("page", conversation="c")["turns"][0]) == ["message"]
    stored = Stored(console.instance).log("c")
    stored.write_bytes(stored.read_bytes() + b"\n" + lines[1] + b"\n")
    assert types(console.query("page", conversation="c")["turns"][0]) == [
        "message", "loss", "answer"]
    stored.unlink()
    assert console.send("POST", "/api/query/page", {"conversation": "c"}).status == 404


@pytest.mark.parametrize("flags", [[], ["--json"]], ids=["text", "json"])
def test_following_a_conversation(controller, agent, provider, flags, tmp_path):
    provider.reply("First answer")
    agent.ask("Hi")
    output = tmp_path / "output"
    command = [BINARY, "logs", "-f", "--conversation", "default", "-c", controller.config_path]
    with output.open("w") as file, subprocess.Popen([*command, *flags], stdout=file) as follower:
        try:
            assert becomes_true(lambda: "First answer" in output.read_text())
            provider.reply("Second \x9b answer")
            agent.ask("Again")
            assert becomes_true(lambda: output.read_text().count(" answer") == 2)
        finally:
            follower.terminate()
    assert "\x9b" not in output.read_text()
    if flags:
        assert [json.loads(line)["turn"] for line in output.read_text().splitlines()] == [1, 2]


def write_long_log(history, turns, is_forged):
    """A coding agent's: 60 KB of tools, and 25 KB of new result in each turn. The forged one is
    the hard case: each list copies from the one before, and no answer comes back as it was."""
    tools = [{"name": f"tool{i}", "description": "Does a thing. " * 210} for i in range(20)]
    code = 'if (name == "main")\n    return print("Hello, world", count);\n' * 380
    with io.StringIO() as file:
        for turn in range(1, turns + 1):
            use = {"type": "tool_use", "id": f"c{turn - 1}", "name": "tool0", "input": {}}
            done = {"type": "tool_result", "tool_use_id": use["id"], "content": code}
            pieces = [{"role": "assistant", "content": [use]}, {"role": "user", "content": [done]}]
            if is_forged:
                pieces[0]["content"] = [{"type": "text", "text": f"Made up {turn}"}, use]
            if turn == 1:
                pieces = [{"model": "main"}, *tools, {"role": "user", "content": "Go"}]
            lists = {"fields": [[1, 1]], "tools": [[2, 20]], "messages": [[22, 2 * turn - 1]]}
            if is_forged and turn > 1:
                lists["messages"] = [[turn - 1, 0, 2 * turn - 3], [19 + 2 * turn, 2]]
            request = {
                "event": "request", "endpoint": "messages", "model": "main", "pieces": pieces,
                "first_piece": 1 if turn == 1 else 19 + 2 * turn, "lists": lists}
            answer = {
                "role": "assistant", "stop_reason": "tool_use",
                "content": [{"type": "text", "text": code[:2000] * is_forged}],
                "tool_calls": [{"id": f"c{turn}", "name": "tool0", "input": {}}]}
            for line in request, answer:
                file.write(json.dumps(line | {"v": 2, "turn": turn}, separators=",:") + "\n")
        history.write(file.getvalue().encode())


@pytest.mark.parametrize("is_forged", [False, True])
def test_a_page_of_a_long_conversation(console, is_forged):
    turns = int(os.environ.get("TB_TEST_PAGE_TURNS", 2000))
    write_long_log(console.instance.history("c"), turns, is_forged)

    def timed(**members):
        began = time.monotonic()
        page = console.query("page", conversation="c", **members)
        print(f"{members}: {time.monotonic() - began:.3f} s")
        return timed(**members) if page.get("loading") else page

    page = timed()
    assert numbers(page) == list(range(turns - 19, turns + 1))
    assert timed(version=page["version"])["unchanged"]
    for turn in page["turns"] + timed(around=turns // 2)["turns"]:
        assert types(turn) == ["message"] * (1 + is_forged) + ["answer"]
