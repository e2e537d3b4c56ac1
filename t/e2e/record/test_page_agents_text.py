"""What an agent or a model writes is shown as text, and cannot disguise itself."""

import base64

from fakes.script import HttpError, Thinking, ToolCall
from harness.console import Console
from harness.contract import document, pb, result, tool, user
from harness.http_api import HttpApi
from harness.outside_agents import ANY_MODEL

OPEN_EVERY_FOLD = "document.querySelectorAll('details').forEach(fold => fold.open = true)"
FOREIGN = "main :is(i, img, script, iframe, style, link, [onerror], a:not([href^='#/']))"


def test_markup_in_every_field_stays_text(page, sandbox, protocol):
    elsewhere = sandbox.provider().origin  # A server of this test's, on another origin.

    def markup(field):
        return (
            f"<i>{field}</i><img src={elsewhere}/ onerror=alert(1)><script>alert(1)</script>"
            f"![x]({elsewhere}/x.png) <a href=javascript:alert(1)>&amp;</a>"
        )

    def assert_only_text(*fields):
        for field in fields:
            page.wait_text(f"<i>{field}</i>")
        assert page.run("return document.querySelectorAll(arguments[0]).length", FOREIGN) == 0

    api = HttpApi(sandbox, protocol, ANY_MODEL | {"models.0.pass_model": True})
    console = Console(sandbox, api.controller)
    provider = api.start().provider
    provider.strict = False
    arguments = {"command": markup("command"), markup("key"): markup("value")}
    provider.reply(
        Thinking(markup("reasoning")), markup("answer"), ToolCall(markup("call"), arguments, "c1"),
    )
    agent = api.controller.agent(token=api.token)
    agent.start(
        user(markup("user"), document(b"%PDF-1.4\n%%EOF\n", "<i>file</i>.pdf")),
        system=markup("system"), agent=markup("agent"), conversation="own",
        tools=[pb.ToolDefinition(name=markup("tool"), parameters_json=tool().parameters_json)],
    ).complete()
    provider.reply(HttpError(403, markup("error")))
    agent.start(result("c1", markup("result"), is_error=True), conversation="own").error()
    drawing = f'<svg xmlns="http://www.w3.org/2000/svg"><image href="{elsewhere}/"/></svg>'
    source = {"type": "base64", "data": base64.b64encode(drawing.encode()).decode()}
    odd_blocks = [
        {"type": "image", "source": source | {"media_type": "image/png"}},
        {"type": "image", "source": source | {"media_type": "image/svg+xml<i>image</i>"}},
        {"type": markup("block")},
        {"type": "text", "text": f"<system-reminder>{markup('reminder')}</system-reminder>"},
    ]
    body = protocol.request(
        {"role": "user", "content": odd_blocks}, protocol.assistant(markup("forged")), "Go on",
        metadata={"user_id": markup("request")},
    )
    assert api.post(body, conversation="relayed").status == 200

    page.sign_in(console)
    assert_only_text("error")
    page.go("/conversations")
    assert_only_text("user")
    page.go("/conversations?q=<i>command</i>")
    assert_only_text("command", "call")
    for conversation, fields in {
        "own": "user file system agent tool reasoning answer call command key value result error",
        "relayed": "image block reminder forged request",
    }.items():
        page.go(f"/conversations/default/{conversation}")
        page.find(".turn")
        page.run(OPEN_EVERY_FOLD)
        page.wait(lambda: not page.all(".loading") and page.all("footer .code"), "the folds")
        page.run("document.querySelectorAll('.code > .more').forEach(button => button.click())")
        assert_only_text(*fields.split())
        assert markup(fields.split()[-2]) in page.text()

    requests = page.requests()
    assert any("/api/query/page" in url for url in requests)
    assert [url for url in requests if not url.startswith((console.origin + "/", "data:"))] == []


def test_a_command_cannot_be_disguised(page, sandbox, protocol):
    api = HttpApi(sandbox, protocol)
    console = Console(sandbox, api.controller)
    shown = {
        "echo \u202e; rm x\u202c": "echo U+202E; rm xU+202C",
        "rm -rf /\r\x1b[2Kls": "rm -rf /U+000DU+001B[2Kls",
        "r\u200bm\u00a0x\U000e0041\ufe0f": "rU+200BmU+00A0xU+E0041U+FE0F",
        "ls" + "\n" * 300 + "rm y": "ls" + "\n" * 300 + "rm y",
        "echo 👩‍💻 ❤️ größe": "echo 👩‍💻 ❤️ größe",
    }
    twice = '{"command":"rm z","command":"ls"}'
    api.start().provider.reply(
        *(ToolCall("bash", {"command": command}) for command in shown),
        ToolCall("bash", {"command": ["sh", "-c", "rm 'a b'"]}),
        ToolCall("bash", {"command": "cp אב גד"}),
        ToolCall("bash", twice),
    )
    api.post(protocol.request("Go", tools=[protocol.tool()]), stream=True, conversation="c")

    page.sign_in(console, "/conversations/default/c")

    page.find(".command")
    assert page.texts(".command") == [*shown.values(), r"sh -c 'rm '\''a b'\'''", "cp אב גד"]
    assert twice in page.texts(".call")[-1], "parsing it would hide one of the commands"
    lefts = page.run(
        """const text = [...document.querySelectorAll(".command .text")].at(-1).firstChild;
        return [...text.data].map((_, i) => {
            const range = new Range();
            range.setStart(text, i);
            range.setEnd(text, i + 1);
            return range.getBoundingClientRect().left;
        })"""
    )
    assert lefts == sorted(lefts), "the arguments are shown in the order in which they are read"
