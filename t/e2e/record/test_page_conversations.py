"""The console's page in Chromium: finding a conversation, reading it, and watching it."""

import json
from urllib.parse import urlencode

import pytest

from fakes.images import png
from fakes.script import Thinking, ToolCall, Usage
from harness.browser import ENTER
from harness.console import Console
from harness.contract import image, result, tool, user
from harness.http_api import HttpApi, every_protocol, point_at
from harness.outside_agents import (
    ANY_MODEL, CLIENTS, FILES, FIRST_ANSWER, FOLLOW_UP, LAST_ANSWER, PROMPT, OutsideAgents,
    loopback_only,
)
from harness.proof import compact
from harness.spending import PRICED
from harness.stored import Stored


def turns_shown(page):
    return [int(title.split()[1]) for title in page.texts(".turn h2")]


def test_the_turn_that_ran_a_command_is_found(page, console, provider):
    agent = console.instance.agent()
    agent.ask("Nothing to see", conversation="other")
    for number in range(1, 25):
        agent.ask(f"Question {number}", conversation="work")
    provider.reply(ToolCall("bash", {"command": 'cd "/srv" && rm -rf cache'}, id="toolu_1"))
    agent.start("Free some space", conversation="work", tools=[tool()]).complete()
    agent.ask(result("toolu_1", "log line\n" * 2000 + "3 GB freed"), conversation="work")
    for number in range(27, 51):
        agent.ask(f"Question {number}", conversation="work")
    page.sign_in(console, "/conversations")
    page.wait(lambda: page.texts(".rows .title") == ["Question 1", "Nothing to see"], "the list")

    page.press("/", "RM -rf", ENTER)
    page.wait_text("rm -rf", ".rows mark")
    page.click("turn 25", ".rows")

    page.wait_text('cd "/srv" && rm -rf cache', ".target .command")
    assert page.route == "/conversations/default/work?turn=25&q=RM+-rf"
    assert page.is_in_view(".target mark")
    assert "3 GB freed" not in page.text()
    page.click("Show all", ".target .call .result")
    page.wait_text("3 GB freed", ".target .call .result")

    page.click("Show earlier turns")
    page.click("Show later turns")
    page.wait(lambda: turns_shown(page) == list(range(1, 51)), "all turns")

    page.driver.back()
    page.wait_text("rm -rf", ".rows mark")
    assert page.find("#search").get_attribute("value") == "RM -rf"

    # A match beyond the part of a text that a page holds, in a result that is shown a turn earlier.
    page.go("/conversations?q=GB+freed&tool=bash")
    page.click("turn 26", ".rows")
    page.wait_text("GB freed", "[data-turn='25'] mark")
    assert page.is_in_view("mark")


def test_what_a_search_finds_is_marked(page, console):
    console.instance.agent().ask("Format the API_KEY of Café Zoë, then rm it: 削除して 🚀")
    page.sign_in(console)
    for typed, found in [
        ("rm", "rm"), ("api key", "API_KEY"), ("cafe zoe", "Café Zoë"), ("除し", "除し"),
        ("(it.*", "it"), ("🚀", "🚀"),
    ]:
        page.go("/conversations?" + urlencode({"q": typed}))
        page.find(".rows")
        assert page.texts("mark") == [found]


def test_the_list_is_filtered_and_paged_through_its_address(page, console):
    agent = console.instance.agent()
    for number in range(52):
        agent.ask(f"Topic {number}", conversation=f"c{number}")
    page.sign_in(console, "/conversations")

    page.click("Older")
    page.wait(lambda: page.texts(".rows .title") == ["Topic 1", "Topic 0"], "the second page")
    page.find("#failed").send_keys("With")
    page.wait_text("No conversation fits these filters")
    assert page.route == "/conversations?failed=1"

    page.expect_error("api/query/conversations .* 400")
    page.go("/conversations?since=yesterday")
    page.wait_text("This cannot be looked up")


def test_a_live_turn_leaves_scroll_focus_and_folds_alone(page, console, provider):
    agent = console.instance.agent()
    provider.reply(Thinking("Let me think."), "A line\n" * 15)
    agent.ask("First")
    for _ in range(3):
        agent.ask("Filler\n" * 15)
    page.sign_in(console, "/conversations/default/default")
    page.click("Reasoning")
    page.wait_text("Let me think.", "details[open] > div")
    page.run("scrollTo(0, 120)")

    reply = provider.hold("Nearly")
    turn = agent.start("Are you done?")
    page.wait_text("Running", "[data-turn='5'] .badge")
    assert "Are you done?" in page.text("[data-turn='5']")
    reply.finish(" done.")
    turn.complete()
    page.wait_text("Nearly done.", "[data-turn='5']")

    assert "Running" not in page.text() and turns_shown(page) == [1, 2, 3, 4, 5]
    assert page.run("return scrollY") == 120
    assert page.focused.startswith("Reasoning")
    assert page.text("details[open] > div") == "Let me think."

    page.run("scrollTo(0, 1e6)")
    agent.ask("One more\n" * 15)
    page.find("[data-turn='6']")
    assert page.is_in_view("[data-turn='6'] footer"), "a reader at the end stays at the end"


def test_a_turn_shows_its_cost_its_request_and_what_the_agent_made_up(page, sandbox, protocol):
    api = HttpApi(sandbox, protocol, PRICED)
    console = Console(sandbox, api.controller)
    api.start().provider.reply("Two tests fail.", usage=Usage(10_000, 1000))
    api.post(protocol.request("Do they pass?", system="Be honest."), conversation="c")
    body = protocol.request("Do they pass?", protocol.assistant("All pass."), "Ship it")
    slow = api.provider.hold()
    exchange = api.send(body, conversation="c")
    slow.wait_request()
    api.post(protocol.request("Are they slow?"), conversation="c")

    page.sign_in(console, "/conversations/default/c")

    page.wait_text("Not from a model", ".forged")
    assert "All pass." in page.text(".forged") and "Two tests" not in page.text(".forged")
    assert "10K in, 1K out" in page.text("[data-turn='1'] > header")
    assert "$0.045" in page.text("[data-turn='1'] > header")
    assert "Side request" in page.text("[data-turn='3']")
    page.click("Exact request", "[data-turn='2']")
    page.find("[data-turn='2'] footer .code")
    assert json.loads(page.text("[data-turn='2'] footer .code")) == body

    slow.finish("Shipped.")
    exchange.finish()
    page.wait_text("Shipped.", "[data-turn='2']")
    api.post(protocol.request(*body["messages"][:2], "Wait"), conversation="c")
    page.wait_text("Branch. This request departs from the history of turn 2", "[data-turn='4']")


@every_protocol
def test_each_call_stands_beside_its_result(page, sandbox, protocol):
    api = HttpApi(sandbox, protocol)
    console = Console(sandbox, api.controller)
    api.start().provider.reply(*(ToolCall("bash", {"command": f"cat {name}"}) for name in "ab"))
    tools = [protocol.tool()]
    answer = api.post(protocol.request("Read", tools=tools), conversation="c").answer()
    results = [protocol.result(call, f"Text of {call.input['command']}") for call in answer.calls]
    if protocol.name in ("messages", "gemini"):  # These take all results in one message.
        field = "content" if protocol.name == "messages" else "parts"
        results = [results[0] | {field: results[0][field] + results[1][field]}]
    api.post(protocol.request("Read", *answer.messages, *results, tools=tools), conversation="c")

    page.sign_in(console, "/conversations/default/c")

    page.find(".result")
    assert page.texts(".call .command") == ["cat a", "cat b"]
    assert page.texts(".call .result .text") == ["Text of cat a", "Text of cat b"]


def test_a_long_input_is_shown_as_a_command(page, console, provider):
    provider.reply(ToolCall("bash", {"command": "echo " + "word " * 3000 + '&& rm "last"'}))
    console.instance.agent().start("Go", tools=[tool()]).complete()
    page.sign_in(console, "/conversations/default/default")
    page.wait_text('&& rm "last"', ".command")


def test_a_match_in_a_log_of_the_original_is_opened(page, sandbox, provider):
    controller = sandbox.controller(provider)
    console = Console(sandbox, controller)
    controller.history("old").write(b"".join(
        compact({"ts": "2025-01-01T00:00:00Z", "role": role,
                 "content": [{"type": "text", "text": f"{role}{number}x"}]}) + b"\n"
        for number in range(1, 61) for role in ("user", "assistant")
    ))
    controller.start()
    page.sign_in(console, "/conversations")
    for word in "user7x", "assistant31x":
        page.go(f"/conversations?q={word}")
        page.wait_text(word, ".rows mark")
        page.find(".rows a").click()
        page.wait_text(word, ".target mark")
        assert page.is_in_view(".target mark")


def test_an_image_is_shown(page, console):
    console.instance.agent().ask(user("Look", image(png(64, 48))))
    page.sign_in(console, "/conversations/default/default")
    assert page.find("figure img").get_property("naturalWidth") == 64


def test_an_edited_log_does_not_verify_and_an_erased_one_disappears(page, console):
    agent = console.instance.agent()
    agent.ask("Pay Ann", conversation="pay")
    page.sign_in(console, "/conversations/default/pay")
    page.wait_text("Verified, signatures not checked", ".heading")

    path = Stored(console.instance).log("pay")
    path.write_bytes(path.read_bytes().replace(b'"OK"', b'"NO"'))
    page.driver.refresh()
    page.wait_text("Does not verify", ".heading")
    assert "Do not rely on what is shown here" in page.text("[role=alert]")

    page.expect_error("api/query/.* 404")
    assert console.instance.command("erase", "--conversation", "pay").returncode == 0
    page.wait_text("This conversation is not here")
    assert "Pay Ann" not in page.text()


@pytest.mark.agents
def test_a_session_of_claude_code_reads_like_a_chat(page, sandbox, protocol):
    agents = OutsideAgents(sandbox.dir / "work")
    api = HttpApi(sandbox, protocol, ANY_MODEL)
    console = Console(sandbox, api.controller)
    if database := api.controller.database:
        api.controller.use_database(database, host=database.server.dir)
    # The browser is outside the agent's network, so the instance is started once in each.
    with loopback_only():
        provider = sandbox.provider()
        provider.improvise = agents.read_two_files
        point_at(api.controller.credentials(), provider, protocol)
        api.controller.credentials().set("model", CLIENTS["claude-code"].model)
        api.start()
        agents.run("claude-code", api.address, api.token, PROMPT, FOLLOW_UP)
        api.controller.quit()
    api.start()

    page.sign_in(console, "/conversations")
    page.click(PROMPT, ".rows")

    page.wait_text(LAST_ANSWER)
    assert [text.strip() for text in page.texts(".message.user .prose")] == [PROMPT, FOLLOW_UP]
    assert [text.strip() for text in page.texts(".message.assistant .prose")] == [
        "Reading one.txt.", "Reading two.txt.", FIRST_ANSWER, LAST_ANSWER,
    ]
    for (file, text), call in zip(FILES.items(), page.texts(".call"), strict=True):
        assert file in call and text in call
    folds = page.texts(".turn summary b")
    assert {"System prompt", "Added by the agent"} <= set(folds) and folds.count("Reasoning") == 4
    assert page.all("details[open], .forged") == []
    page.wait_text("Verified", ".heading")
