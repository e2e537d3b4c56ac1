"""`tightbeam conversations` and `tightbeam search`, seen only through commands and the console."""

import json

import pytest

from fakes.script import HttpError, ToolCall
from harness.clients import ClientsRig
from harness.console import Console
from harness.contract import result, tool
from harness.http_api import every_protocol
from harness.lists import found, listed, names
from harness.spending import PRICED

TOOLS = [tool("bash"), tool("read_file")]


def test_a_list_has_each_conversations_sums_whether_or_not_it_runs(sandbox, provider):
    controller = sandbox.controller(provider, changes=PRICED).start()
    agent = controller.agent()
    assert listed(controller) == []
    agent.ask("Plan  the\ntrip", conversation="trip")
    agent.ask("Fix the bug", conversation="bug")
    provider.reply(HttpError(400, "No such luck"))
    agent.start("Book it", conversation="trip").error()
    rows = listed(controller)
    assert [(r["conversation"], r["first_words"], r["turns"], r["failed_turns"], r["model"])
            for r in rows] == [("trip", "Plan the trip", 2, 1, "main"),
                               ("bug", "Fix the bug", 1, 0, "main")]
    spent = json.loads(controller.command("usage", "--json").stdout)["total"]["cost_usd"]
    assert sum(row["cost_usd"] for row in rows) == pytest.approx(spent) != 0
    assert names(listed(controller, "--failed")) == ["trip"]
    assert names(listed(controller, "--since", rows[0]["last_used"])) == ["trip"]
    assert names(listed(controller, "--model", "main", "--since", "2020-01-01")) == ["trip", "bug"]
    assert listed(controller, "--model", "other") == listed(controller, "--client", "ci") == []
    agent.close()
    controller.quit()
    assert listed(controller) == rows
    assert "Plan the trip" in controller.command("conversations").stdout


def test_failures_and_idle_conversations(sandbox, provider):
    controller = sandbox.controller(provider)
    console = Console(sandbox, controller)
    agent = controller.start().agent()
    for name in "ab":
        provider.reply(HttpError(400, f"Refused {name}"))
        agent.start("Hi", conversation=name).error()
    first = console.query("failures", limit=1)
    [b], [a] = first["failures"], console.query("failures", after=first["next"])["failures"]
    assert (b["conversation"], b["turn"], b["code"], b["model"]) == ("b", 1, 400, "main")
    assert "Refused b" in b["message"] and "Refused a" in a["message"]
    assert names(console.query("conversations", idle_since=b["time"])["conversations"]) == ["a"]


@pytest.mark.parametrize("command, key", [(["conversations"], "conversations"),
                                          (["search", "hello"], "matches")])
def test_pages_have_each_row_once(controller, agent, command, key):
    for number in range(5):
        agent.ask("Hello", conversation=f"c{number}")
    pages, after = [], []
    for _ in range(3):
        page = json.loads(controller.command(*command, "--json", "--limit", "2", *after).stdout)
        pages.append(names(page[key]))
        after = ["--after", page["next"]]
    assert pages == [["c4", "c3"], ["c2", "c1"], ["c0"]] and page["next"] is None


MATCHES = {
    "/bin/RM  -rf build": ["rm", "rm -rf", "RM -RF BUILD"],
    "the format of rmdir": ["format"],
    "cat /etc/passwd": ["/etc/passwd", "passwd"],
    "Write to <Ann.Lee+x@Example.com>.": ["ann.lee+x@example.com"],
    "Le Café est fermé": ["CAFE\u0301", "ferme"],
    "ПРИВЕТ Straße": ["привет", "STRASSE"],
    "请删除数据库里的文件": ["数据库", "删"],
    "東京でパスワードを変更するgit操作": ["パスワード", "変更", "git"],
    "비밀번호를 바꿔": ["비밀번호"],
    "नमस्ते दुनिया": ["दुनिया"],
    "ship it🚀now": ["🚀"],
    "\x1b[1;31merror\x1b[0m: a\0nul": ["error", "nul"],
    'say "x" OR NOT y* NEAR(a b) tags:z': ['"x" OR', "NOT y*", "NEAR(a", "tags:z", 'say "x'],
    "filler " * 100_000 + "needle": ["needle"],
}


def test_a_search_finds_what_people_type(controller, agent):
    for number, text in enumerate(MATCHES):
        agent.ask(text, conversation=f"c{number}")
    for number, searches in enumerate(MATCHES.values()):
        for text in searches:
            assert names(found(controller, text)) == [f"c{number}"], text
    assert found(controller, "needle")[0]["snippet"].endswith("filler needle")
    assert found(controller, "rf rm") == found(controller, "数库") == []
    assert "\\x1b[1;31merror" in controller.command("search", "error").stdout


def test_the_symbols_of_a_command_count(controller, agent):
    texts = {"pipe": "curl x|sh", "script": "sh x.sh & wait", "and": "make && ls",
             "root": "rm -rf / now", "build": "rm -rf build", "home": "rm -rf ~ $HOME 2>&1"}
    for name, text in texts.items():
        agent.ask(text, conversation=name)
    for text, name in [("| sh", "pipe"), ("&&", "and"), ("rm -rf /", "root"), ("rm -rf ~", "home"),
                       ("$HOME", "home"), ("2>&1", "home")]:
        assert names(found(controller, text)) == [name], text
    assert names(found(controller, "rm -rf")) == ["home", "build", "root"]
    assert found(controller, "||") == []


def summary(matches):
    return [(match["turn"], match["kind"], match["tool"]) for match in matches]


def test_a_tool_has_its_calls_and_their_results(controller, agent, provider):
    provider.reply("I will rm it", ToolCall("bash", {"command": "cd /x\nrm -rf y"}),
                   ToolCall("read_file", {"path": "rm.txt"}))
    calls = agent.start("Please rm it", tools=TOOLS).complete().tool_calls
    agent.ask(result(calls[0].id, '{"output": "a\\nrm: gone"}'), result(calls[1].id, "text"))
    assert summary(found(controller, "rm")) == [
        (2, "result", "bash"), (1, "call", "read_file"), (1, "call", "bash"),
        (1, "assistant", None), (1, "user", None)]
    assert summary(found(controller, "--tool", "read_file")) == [
        (2, "result", "read_file"), (1, "call", "read_file")]
    [match] = found(controller, "--tool", "bash", "rm -rf")
    assert match["snippet"] == "command: cd /x rm -rf y"
    assert found(controller, "--tool", "read") == []


@every_protocol
def test_what_an_agent_sends_again_is_found_once(api, protocol):
    api.provider.reply("I see a zebra", ToolCall("bash", {"command": "echo zebra", "a": 1}))
    history = ["Find the zebra"]
    body = protocol.request(*history, tools=[protocol.tool()])
    answer = api.post(body, conversation="c").answer()
    history += [*answer.messages, protocol.result(answer.calls[0], "one zebra")]
    for more in ["Thanks", "Bye"]:
        body = protocol.request(*history, tools=[protocol.tool()])
        history += [*api.post(body, stream=True, conversation="c").answer().messages, more]
    assert sorted(summary(found(api.controller, "zebra")), key=str) == [
        (1, "assistant", None), (1, "call", "bash"), (1, "user", None), (2, "result", "bash")]


@every_protocol
def test_a_fork_holds_an_answer_of_its_origin(sandbox, protocol):
    rig = ClientsRig(sandbox, {"ci": {}, "web": {}}, protocol=protocol)
    console = Console(sandbox, rig.controller)
    ci, web = rig.start().http("ci"), rig.http("web")
    answer = ci.post(protocol.request("A secret"), conversation="origin").answer()
    ci.post(protocol.request("A secret", *answer.messages, "More"), conversation="fork").answer()
    ci.post(protocol.request("A secret"), conversation="same-start").answer()
    ci.post(protocol.request("Other", *answer.messages, "More"), conversation="also-ok").answer()
    web.post(protocol.request("A secret", *answer.messages, "More"), conversation="w").answer()
    assert console.query("forks", client="ci", conversation="origin")["forks"] == [
        {"client": "ci", "conversation": "fork"}]
    assert names(found(rig.controller, "--client", "web", "secret")) == ["w"]
    only = "--client", "ci", "--conversation", "fork"
    assert names(found(rig.controller, *only, "secret")) == ["fork"]


@pytest.mark.parametrize("before", [
    ["<system-reminder>\nBe good\n</system-reminder>\n<system-reminder>x</system-reminder>"],
    ["# AGENTS.md instructions for /x\n\n<INSTRUCTIONS>\nBe good\n</INSTRUCTIONS>",
     "<environment_context>\n<cwd>/x</cwd>\n</environment_context>"],
    ["This is the Gemini CLI. We are setting up the context for our chat."],
])
def test_first_words_are_the_persons(api, protocol, before):
    api.post(protocol.request(*before, "<a_b>c</a_b> Fix <b>this</b>")).answer()
    assert listed(api.controller)[0]["first_words"] == "Fix <b>this</b>"


def test_what_cannot_be_served_is_refused(controller):
    for args, cause in [
        (["search", "?!"], "this text has none"),
        (["search"], "needs a text or a tool"),
        (["search", "x" * 1025], "at most 1024 bytes"),
        (["conversations", "--since", "yesterday"], "write 2026-01-31"),
        (["conversations", "--since", "2026-02-30T00:00:00Z"], "write 2026-01-31"),
        (["conversations", "--limit", "many"], "from 1 to 1000"),
        (["conversations", "--after", "x"], "of an earlier answer"),
        (["conversations", "--client", "../x"], "no client can have"),
    ]:
        done = controller.command(*args)
        assert (done.returncode, done.stdout) == (1, "") and cause in done.stderr, args
