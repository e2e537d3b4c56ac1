"""Has a binary write a history directory with every kind of record, for later versions to open.

    TB_TEST_BINARY=FILE PYTHONPATH=t:t/e2e /usr/bin/python3 t/samples/record.py t/samples/VERSION

That makes history/, and for each provider a file with the request that the same binary sends when
each conversation is continued. Record a sample once for each release, and never edit it.

With TB_TEST_STORE=postgres, it writes the same history to PostgreSQL, and makes only dump.sql.
"""

import contextlib
import json
import shutil
import sys
from pathlib import Path

from fakes.images import png
from fakes.provider import DIALECTS
from fakes.script import Finish, HttpError, Thinking, ToolCall
from harness.channels import SUBSCRIBED, inbox
from harness.contract import image, pb, result, tool, user
from harness.sandbox import Sandbox
from harness.stand_in_channel import connect, controller_with_channel
from harness.stored_sample import next_requests, open_copy
from harness.waiting import becomes_true

ODD_TEXT = 'a "quote", a \\, a /, a tab\t, a NUL \0, DEL \x7f, \u2028, é and 😀\n'
# Numbers that a parser would round, and keys that it might sort.
ODD_INPUT = '{"z":12345678901234567890123,"a":1.10,"command":"ls \\u00e9"}'


def write_tool_loop(agent, provider):
    """With the provider's own form of thinking, and with images."""
    to = {"conversation": f"tools-{provider.name}"}
    thoughts = [] if provider.name == "openai" else [Thinking("Use ls."), Thinking(redacted=True)]
    calls = ToolCall("bash", {"command": "ls"}), ToolCall("bash", {})
    provider.reply(*thoughts, "Looking. ", *calls)
    turn = agent.start(user(ODD_TEXT, image(png())), system=ODD_TEXT, tools=[tool()], **to)
    first, second = turn.complete().tool_calls
    provider.reply(*thoughts[:1], ODD_TEXT)
    outputs = result(first.id, "README", image(png())), result(second.id, "No.", is_error=True)
    agent.ask(*outputs, **to)


def write_failures(controller, agent, provider):
    to = {"conversation": "failures"}
    agent.ask("Kept.", system="First prompt.", **to)
    provider.reply(HttpError(400, "messages.2.content.0: refused"))
    agent.start("Dropped.", system="Dropped prompt.", **to).error()
    provider.reply(HttpError(529, "Overloaded"))
    agent.start("Failed, then retried.", request_id="again", **to).error()
    provider.reply("Cut sh", Finish("max_tokens"))
    agent.ask(request_id="again", **to)
    provider.hold("Never finished")
    turn = agent.start("Cancelled.", **to)
    turn.next_delta()
    turn.hang_up()
    assert becomes_true(lambda: controller.history("failures").events("cancelled"))


def write_window(agent, provider):
    to = {"conversation": "window"}
    agent.ask("This is the oldest exchange. " * 20, **to)
    provider.reply(HttpError(400, "prompt is too long: 300 tokens > 200 maximum"))
    agent.start("Newer.", **to).error()
    agent.ask(**to)


def write_unanswered_call(agent, provider):
    provider.reply(ToolCall("bash", ODD_INPUT, id="t1"))
    agent.ask("Run it.", tools=[tool()], conversation="unanswered-call")


def write_agents(controller, agent, provider):
    agent.ask("Before the reset.")
    assert controller.command("reset").returncode == 0
    provider.reply("Three.")
    agent.ask("Count.", agent="coder", system="Be brief.")
    provider.reply("writer")
    agent.ask("Which colour?", agent="router", system="Pick an agent.", request_id="pick")
    provider.reply("Red.")
    agent.ask(agent="writer", request_id="colour")
    agent.start("Thanks.", finish=True).complete()


def write_inbox(controller, agent, provider):
    """Leaves a reply that is not posted, and a message that is not answered."""
    channel, mark = connect(controller), controller.log.mark()
    messages = agent.method("Subscribe")(pb.SubscribeRequest(conversations=True))
    controller.log.wait(SUBSCRIBED, mark)
    channel.write("Hello", message_id="m1")
    message = next(messages)
    provider.reply("Not yet posted.")
    agent.ask(user(*message.content), reply_to=message.id, conversation=message.conversation)
    channel.take("send_message")
    channel.write(ODD_TEXT, image(png()), chat="D2", message_id="m2")
    delivery = f"progress/{next(messages).id}"
    assert becomes_true(lambda: inbox(controller, "reply") and inbox(controller, delivery))
    return messages


def write_history(sandbox):
    providers = {name: sandbox.provider(name) for name in DIALECTS}
    controller = controller_with_channel(sandbox, {"models.0.daily_tokens": 10**6})
    sandbox.job(controller.start())
    agent = controller.agent()
    for provider in providers.values():
        controller.credentials().point_at(provider)
        write_tool_loop(agent, provider)
    provider = providers["anthropic"]
    controller.credentials().point_at(provider)
    write_failures(controller, agent, provider)
    write_window(agent, provider)
    write_unanswered_call(agent, provider)
    write_agents(controller, agent, provider)
    assert controller.command("search", "Count").returncode == 0  # It fills the index.
    subscription = write_inbox(controller, agent, provider)
    controller.crash()
    subscription.cancel()
    return controller


@contextlib.contextmanager
def checked_sandbox():
    sandbox = Sandbox()
    try:
        yield sandbox
    finally:
        problems = sandbox.close()
    assert problems == []


def main():
    sample = Path(sys.argv[1])
    with checked_sandbox() as sandbox:
        controller = write_history(sandbox)
        if controller.database:
            sample.mkdir(exist_ok=True)
            (sample / "dump.sql").write_text(controller.database.dump())
            return
        hidden = shutil.ignore_patterns(".*")
        shutil.copytree(controller.dir / "log", sample / "history", ignore=hidden)
    for name in DIALECTS:
        with checked_sandbox() as sandbox:
            provider = sandbox.provider(name)
            controller = open_copy(sandbox, sample / "history", provider)
            requests = next_requests(sandbox, controller, provider)
        (sample / f"next-{name}.json").write_text(json.dumps(requests, indent=1) + "\n")


if __name__ == "__main__":
    main()
