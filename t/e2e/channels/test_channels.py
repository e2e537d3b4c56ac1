"""From a person's message to the reply, on each platform."""

import pytest

from fakes.images import png
from fakes.script import HttpError, ToolCall
from harness import figures
from harness.channels import SUBSCRIBED, inbox, wait_settled
from harness.contract import pb, text_of, tool, user
from harness.key_search import holders
from harness.real_runtime import bash
from harness.sandbox import model
from harness.waiting import becomes_true


def subscribe(controller, **fields):
    """Returns an agent, and the stream of its messages."""
    agent, mark = controller.agent(), controller.log.mark()
    stream = agent.method("Subscribe")(pb.SubscribeRequest(**fields), timeout=agent.deadline)
    controller.log.wait(SUBSCRIBED, mark)
    return agent, stream


def test_a_model_and_a_channel_are_enough(chatting, platform, provider):
    dm, room = platform.dm(), platform.room()
    provider.reply("Hello, ", "Ann", when="I am Ann")
    platform.write(dm, "I am Ann")
    assert platform.wait_posts(dm, 1) == ["Hello, Ann"]
    platform.write(dm, "Look", images=[png()])
    assert platform.wait_posts(dm, 2) == ["Hello, Ann", "OK"]
    assert provider.last.tools == [] and provider.last.dialogue == [
        ("user", "I am Ann"), ("assistant", "Hello, Ann"),
        ("user", "Look"), ("image", "image/png", png()),
    ]
    odd = 'a "b" \\ \0 \u2028 é\n😀'
    platform.write(room, odd)
    assert platform.wait_posts(room, 1) == ["OK"]
    assert provider.last.dialogue == [("user", odd)]
    wait_settled(chatting)
    assert len(provider.requests) == 3


def test_the_runtime_answers_after_its_tool_loop(sandbox, chatting, platform, provider):
    sandbox.grpc_runtime(chatting)
    provider.reply(bash("echo $((6 * 7))"))
    provider.reply("Once more", bash("echo hidden"))
    provider.reply("It is 42")
    platform.write(platform.dm(), "Reckon")
    platform.wait_posts(platform.dm(), 2)
    wait_settled(chatting)
    assert platform.posts(platform.dm()) == ["Once more", "It is 42"]
    results = [item[2].split()[0] for item in provider.last.dialogue if item[0] == "result"]
    assert results == ["42", "hidden"]


@pytest.mark.parametrize("has_runtime", [False, True], ids=["alone", "runtime"])
def test_two_chats_at_once_share_nothing(sandbox, chatting, platform, provider, has_runtime):
    if has_runtime:
        sandbox.grpc_runtime(chatting)
    chats = {"ann": platform.dm(0), "bob": platform.dm(1), "eve": platform.room()}
    replies = {name: provider.hold(when=f"I am {name}") for name in chats}
    for text in ("I am {}", "{} again"):
        for name, chat in chats.items():
            platform.write(chat, text.format(name))
    for reply in replies.values():
        reply.wait_request()
    for name in reversed(chats):
        replies[name].finish(f"For {name}")
        assert platform.wait_posts(chats[name], 2) == [f"For {name}", "OK"]
    wait_settled(chatting)
    assert sorted(request.dialogue for request in provider.requests[3:]) == [
        [("user", f"I am {name}"), ("assistant", f"For {name}"), ("user", f"{name} again")]
        for name in chats
    ]
    assert [len(platform.posts(chat)) for chat in chats.values()] == [2, 2, 2]


def test_chats_in_one_conversation_take_turns_and_get_their_own_replies(
    chatting, platform, provider
):
    """The agent uses nothing that the original's contract lacks."""
    agent, stream = subscribe(chatting)
    for number in range(2):
        platform.write(platform.dm(number), f"From {number}")
    assert becomes_true(lambda: len(inbox(chatting, "message")) == 2)
    for number in range(2):
        message = next(stream)
        assert (text_of(message), message.sender) == (f"From {number}", platform.user(number))
        assert len(inbox(chatting, "progress")) <= 1
        provider.reply(f"For {number}")
        agent.ask(user(*message.content))
        platform.wait_posts(platform.dm(number), 1)
    wait_settled(chatting)
    assert agent.ask("A thought of the agent's own") == "OK"
    assert figures.status(chatting)["channels"][0]["replies"] == {
        "unsent": 0, "posted": 2, "failed": 0,
    }
    assert [platform.posts(platform.dm(number)) for number in range(2)] == [["For 0"], ["For 1"]]


def test_bots_and_strangers_cost_no_turn(sandbox, platform, provider):
    controller = sandbox.chat_controller(platform, provider, allow_from=[
        platform.user(0), platform.bot_id, platform.other_bot_id,
    ]).start()
    controller.wait_online()
    room = platform.room()
    for sender in (platform.bot_id, platform.other_bot_id, platform.user(1)):
        platform.write(room, "Answer me", sender)
    platform.write(platform.dm(1), "Answer me", images=[png()])
    platform.write(room, "Allowed", platform.user(0))
    platform.wait_posts(room, 1)
    wait_settled(controller)
    assert [request.dialogue for request in provider.requests] == [[("user", "Allowed")]]
    assert (platform.posts(room), platform.posts(platform.dm(1))) == (["OK"], [])
    assert not controller.log.find("takes messages from anyone")


def test_a_failed_turn_gives_a_short_line_without_the_errors_text(chatting, platform, provider):
    dm = platform.dm()
    provider.reply(HttpError(401, "the operator's business"))
    platform.write(dm, "one")
    platform.write(dm, "two")
    assert platform.wait_posts(dm, 2) == [
        "Sorry, the agent could not answer (error 401). Please tell the operator.", "OK",
    ]
    chatting.log.wait('warn server: channel "chat": a message failed with error 401')


def test_an_agent_may_end_its_loop_with_finish(chatting, platform, provider):
    agent, stream = subscribe(chatting, conversations=True)
    dm = platform.dm()
    platform.write(dm, "one")
    platform.write(dm, "two")
    first = next(stream)
    place = {"conversation": first.conversation, "reply_to": first.id}
    provider.reply("Working", ToolCall("bash", {"command": "true"}))
    agent.ask(user(*first.content), tools=[tool()], **place)
    agent.ask(finish=True, **place)
    second = next(stream)
    assert (text_of(second), second.conversation) == ("two", first.conversation)
    provider.reply("Too late")
    agent.ask("more", **place)
    agent.ask(user(*second.content), **place | {"reply_to": second.id})
    assert platform.wait_posts(dm, 2) == ["Working", "OK"]


def test_the_target_model_answers_unless_the_agent_names_another(sandbox, platform, provider):
    models = {"models": [model("main"), model("echo")], "default_model": "echo"}
    controller = sandbox.chat_controller(platform, provider, models)
    controller.credentials("echo").set("provider", "echo")
    controller.start().wait_online()
    agent, stream = subscribe(controller)
    for name in ("", "echo"):
        platform.write(platform.dm(), "ping")
        agent.ask(user(*next(stream).content), model=name)
    first, second = platform.wait_posts(platform.dm(), 2)
    assert first == "OK" and "ping" in second and len(provider.requests) == 1


def test_a_sidecars_runtime_answers_the_chat_and_its_own_senders(sandbox, platform, provider):
    entry = {"name": "chat", "type": platform.name, "secret_dir": "chat"}
    daemon = sandbox.daemon(provider, {"channels": [entry | {"target_model": "default"}]})
    (daemon.dir / "chat").mkdir()
    for key, value in platform.keys.items():
        (daemon.dir / "chat" / key).write_text(value)
    daemon.start().wait_online()
    platform.write(platform.dm(), "From the chat")
    assert becomes_true(lambda: inbox(daemon, "message"))
    assert not provider.requests
    provider.reply(bash("true"))
    reply = provider.hold()
    provider.reply("For the socket")
    sandbox.real_runtime(daemon)
    reply.wait_request()
    sender = daemon.sent("From the socket", "queued")
    reply.finish("For the chat")
    sender.wait_delivered()
    assert sender.answer() == "For the socket\n"
    wait_settled(daemon)
    assert platform.posts(platform.dm()) == ["For the chat"]


def test_the_tokens_are_in_the_channels_job_only(sandbox, chatting, platform, provider):
    runtime = sandbox.grpc_runtime(chatting)
    chatting.reload({})
    provider.reply(bash("env; cat /proc/$PPID/cmdline"))
    platform.write(platform.dm(), "a planted message", images=[png()])
    platform.wait_posts(platform.dm(), 1)
    wait_settled(chatting)
    tokens = [value for key, value in platform.keys.items() if key.endswith("token")]
    assert tokens
    for token in tokens:
        assert holders(chatting, token, runtime) == ["memory of tightbeam: channel job chat"]
        assert token not in str(provider.last.body)
    assert "memory of tightbeam: server worker" in holders(chatting, "a planted message")


def test_status_and_metrics_follow_a_message(sandbox, platform, provider):
    listener = {"metrics.listen": sandbox.free_address()}
    controller = sandbox.chat_controller(
        platform, provider, listener, allow_from=[platform.user()]
    ).start()
    controller.wait_online()

    def series():
        return {
            name.removeprefix("channel_").replace("channel=chat", ""): value
            for name, value in figures.metrics(controller).items()
            if name.startswith("channel_") and value
        }

    reply, post = provider.hold(), platform.hold_next_post(stored=False)
    platform.write(platform.dm(1), "ignored")
    platform.write(platform.dm(), "hi")
    reply.wait_request()
    base = {
        "online{}": 1,
        "messages_total{,outcome=accepted}": 1, "messages_total{,outcome=ignored}": 1,
    }
    assert series() == base | {"waiting_messages{}": 1}
    reply.finish("OK")
    post.wait_arrived()
    assert series() == base | {"unsent_replies{}": 1}
    rows = [line.split() for line in controller.command("status").stdout.splitlines()]
    assert ["chat", platform.name, "main", "1", "0", "1"] in rows
    post.release()
    wait_settled(controller)
    assert series() == base | {"replies_total{,outcome=posted}": 1}
    controller.kill(controller.channel_job_pids()[0])
    assert becomes_true(lambda: "online{}" not in series())
