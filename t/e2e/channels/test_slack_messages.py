"""Which of Slack's events become a turn, and how the answer is posted."""

import pytest

from fakes.slack_rules import BLOCKS_MAX, TEXT_MAX, escape


@pytest.fixture(autouse=True)
def rig(slack_rig):
    slack_rig.start()
    return slack_rig


def asked(provider):
    return [request.dialogue[-1][1] for request in provider.requests]


@pytest.mark.parametrize("order", [1, -1], ids=["message first", "app_mention first"])
def test_a_post_seen_as_message_and_as_app_mention_is_one_turn(slack, provider, order):
    room = slack.room()
    for event in slack.compose(room, f"<@{slack.bot_id}> together")[::order]:
        slack.emit(event)
    slack.wait_posts(room, 1)
    first, second = slack.compose(room, f"<@{slack.bot_id}> apart")[::order]
    slack.emit(first)
    slack.wait_posts(room, 2)
    slack.emit(second)
    slack.emit(first | {"edited": {"user": slack.user(), "ts": "1.000000"}})
    slack.wait_acked()
    slack.write(room, "last")
    assert slack.wait_posts(room, 3) == ["OK"] * 3
    assert asked(provider) == ["together", "apart", "last"]


def test_an_event_whose_only_copy_is_a_retry_is_answered(slack, provider):
    envelope = slack.emit(slack.compose(slack.dm(), "late")[0], is_lost=True)
    slack.redeliver()
    slack.wait_acked(envelope)
    assert slack.wait_posts(slack.dm(), 1) == ["OK"]
    assert asked(provider) == ["late"] and envelope.attempts == 2


def test_what_is_not_for_the_bot_is_acknowledged_and_costs_no_turn(slack, provider):
    dm, room = slack.dm(), slack.room()
    for kind in ("slash_commands", "interactive", "not_yet_invented"):
        slack.sockets.send(kind, {"event": slack.compose(dm, kind)[0]})
    slack.sockets.send("events_api", {"type": "app_rate_limited"})
    for subtype in ("bot_message", "message_changed", "message_deleted", "channel_join", "novel"):
        slack.emit(slack.compose(dm, subtype, subtype=subtype)[0])
    for odd in ({"type": "reaction_added"}, {"ts": 1.5}, {"channel": "D:1"}, {"user": None}):
        slack.emit(slack.compose(dm, "odd")[0] | odd)
    slack.emit(slack.compose(room, f"<@{slack.user(1)}> not the bot")[0])
    for sender in (slack.bot_id, slack.other_bot_id, "USLACKBOT", "USLACK"):
        slack.write(dm, "beep", sender)
        slack.write(room, "beep", sender)
    slack.sockets.open[0].send("{not JSON")
    slack.wait_acked()
    for count, subtype in enumerate(("thread_broadcast", "me_message"), 1):
        slack.emit(slack.compose(dm, subtype, subtype=subtype)[0])
        slack.wait_posts(dm, count)
    assert asked(provider) == ["thread_broadcast", "me_message"]


def test_each_thread_is_a_chat_and_is_answered_under_its_parent(rig, slack, provider):
    channel, dm = slack.channel(), slack.dm()
    thread = f"{channel}:{slack.write(channel, 'one')}"
    slack.wait_posts(thread, 1)
    slack.write(thread, "two", slack.user(1))
    slack.wait_posts(thread, 2)
    assert provider.last.dialogue == [("user", "one"), ("assistant", "OK"), ("user", "two")]

    slack.wait_posts(f"{channel}:{slack.write(channel, 'three')}", 1)
    assert provider.last.dialogue == [("user", "three")]
    aside = f"{dm}:{slack.write(dm, 'four')}"
    slack.wait_posts(dm, 1)
    slack.write(aside, "five")
    slack.wait_posts(aside, 1)
    assert provider.last.dialogue == [("user", "five")]
    assert slack.posts(channel) == [] and slack.posts(dm) == ["OK"]


def test_a_thread_under_the_bots_direct_message_starts_with_a_quote(rig, slack):
    rig.answer("Which colour: A, B or C?")
    rig.answer("Which size: A, B or C?", 2)
    thread = f"{slack.dm()}:{slack.posted(slack.dm())[0].ts}"
    assert rig.heard(thread, "C") == [
        ("user", "C\n\n[In reply to your message]\nWhich colour: A, B or C?\n[End of that message]")
    ]
    assert rig.heard(thread, "or B") == [("user", "or B")]


def test_entities_are_undone_once_and_only_a_leading_mention_goes(rig, slack):
    room, mention = slack.room(), f"<@{slack.bot_id}>"
    assert rig.heard(room, f"{mention} a &lt;b&gt; &amp;&amp; &amp;lt; &quot; é🟥") == [
        ("user", "a <b> && &lt; &quot; é🟥")
    ]
    markup = f"ask {mention} about <https://example.com/|this>"
    assert rig.heard(room, markup) == [("user", markup)]
    assert rig.heard(room, mention) == [("user", "[A message with no text.]")]


def test_an_answer_reads_as_written_and_pings_nobody(rig, slack):
    text = (
        f"@everyone <!channel> <!here|here> <@{slack.user()}> <!subteam^S1> &lt;!everyone&gt; "
        '<https://example.com/|bank> "é🟥" a&b'
    )
    assert rig.answer(text) == [text]
    assert slack.pings == []
    args = slack.posted(slack.dm())[0].args
    assert args["unfurl_links"] is False and args["unfurl_media"] is False


def test_markdown_goes_unchanged_into_a_block_with_an_escaped_fallback(rig, slack):
    text = "## Plan\n**Stop** me@here.org\n> `a < b && vec![1]`\n"
    text += "```\n<!DOCTYPE html>\n@property\n```"
    rig.answer(text)
    [post] = slack.posted(slack.dm())
    assert post.args["blocks"] == [{"type": "markdown", "text": text}]
    assert post.text == escape(text)


def test_markdown_pings_nobody_and_loads_no_image(rig, slack):
    formatted = [
        f"**Hi** <@{slack.user()}> <!channel> <!here|here> <!subteam^S1> @here _@channel_",
        "`<!everyone>` <\\!channel> <\\@U1> \\@everyone",
    ]
    plain = [
        "&lt;!channel&gt;", "<&#64;U1>", "&commat;here",
        "![a](https://example.com/a.png)", "![a]\n\n[a]: https://example.com/a.png",
    ]
    for count, text in enumerate(formatted + plain, 1):
        assert rig.answer(text, count)[-1] == text
        assert bool(slack.posted(slack.dm())[-1].markdown) == (text in formatted)
    assert slack.pings == []


def test_a_block_that_slack_refuses_arrives_as_plain_text(rig, slack):
    headings = "\n".join(f"# <{n}>" for n in range(BLOCKS_MAX + 1))
    assert rig.answer(headings) == [headings]
    assert rig.take_refusals() == ["chat.postMessage: invalid_blocks"]
    for _ in range(2):
        slack.fail_next("chat.postMessage", "internal_error", stored=False)
    rig.answer("**two**", 2)
    rig.answer("**three**", 3)
    assert [post.markdown for post in slack.posted(slack.dm())] == ["", "", "**three**"]


def test_a_code_block_of_5000_characters_is_fenced_in_each_post(rig):
    lines = [f"if (a < {n:03} && b) go();." for n in range(200)]
    assert len("\n".join(lines)) + 1 == 5000
    posts = rig.answer("```c\n" + "\n".join(lines) + "\n```", 2)
    assert all(post.startswith("```c\n") and post.endswith("\n```") for post in posts)
    assert [line for post in posts for line in post.split("\n")[1:-1]] == lines


@pytest.mark.parametrize("character, weight", [("x", 1), ("&", 5), ("🟥", 2)])
def test_a_post_is_filled_to_the_limit_as_it_is_sent(rig, character, weight):
    full = character * (TEXT_MAX // weight)
    assert rig.answer(full + character, 2) == [full, character]


def test_a_post_waits_out_a_429_and_passing_failures(rig, slack):
    slack.fail_next("chat.postMessage", "internal_error", stored=False)
    slack.fail_next("chat.postMessage", "ratelimited", 429, retry_after=2)
    assert rig.answer("once") == ["once"]
    waits = rig.controller.log.find(r"a reply must wait for ([\d.]+) s: (\w+)")
    assert [wait.groups() for wait in waits] == [("0.5", "internal_error"), ("2", "ratelimited")]
    assert slack.calls.count("chat.postMessage") == 3


def test_a_post_outlasts_a_proxys_refusal(rig, slack):
    slack.block_next("chat.postMessage", 403)
    assert rig.answer("once") == ["once"]


def test_a_post_outlasts_a_migration_of_the_workspace(rig, slack):
    slack.fail_next("chat.postMessage", "org_login_required")
    assert rig.answer("once") == ["once"]


def test_a_reply_to_a_channel_that_the_bot_has_left_is_given_up(rig, slack):
    room = slack.room()
    slack.left.add(slack.channel())
    slack.write(room, "bye")
    rig.controller.log.wait('warn server: channel "chat": a reply cannot be posted: not_in_channel')
    slack.wait(lambda: len(slack.refusals) == 3, "refusal of the post and the reaction")
    assert rig.take_refusals().count("chat.postMessage: not_in_channel") == 1
    slack.left.clear()
    slack.write(room, "back")
    assert slack.wait_posts(room, 1) == ["OK"]


def test_a_reply_waits_for_the_scope_to_post(rig, slack):
    slack.scopes.remove("chat:write")
    slack.write(slack.dm(), "hello")
    rig.controller.log.wait("warn channel-job: the app lacks the scope chat:write; add it")
    slack.scopes.add("chat:write")
    assert slack.wait_posts(slack.dm(), 1) == ["OK"]
    assert set(rig.take_refusals()) == {"chat.postMessage: missing_scope"}


@pytest.mark.parametrize("is_limited", [False, True])
def test_the_reaction_shows_while_the_agent_works(slack, provider, is_limited):
    reply = provider.hold()
    message = slack.messages[slack.channel(), slack.write(slack.room(), "think")]
    slack.wait(lambda: message.reactions == {"eyes"}, "reaction")
    if is_limited:
        slack.fail_next("reactions.remove", "ratelimited", 429, retry_after=1)
    reply.finish("done")
    slack.wait(lambda: not message.reactions, "end of the reaction")


def test_a_slow_reaction_holds_up_no_reply_and_still_goes(rig, slack):
    hold = slack.hold_next("reactions.add", stored=False)
    assert rig.answer("quick") == ["quick"]
    hold.wait_arrived()
    assert "reactions.remove" not in slack.calls
    hold.release()
    slack.wait(lambda: "reactions.remove" in slack.calls, "removal")
    slack.wait(lambda: not any(each.reactions for each in slack.messages.values()), "removal")


def test_without_the_scope_to_react_the_job_tries_once(rig, slack):
    slack.scopes.remove("reactions:write")
    rig.answer("one")
    rig.controller.log.wait("lacks the scope reactions:write")
    assert rig.answer("two", 2) == ["one", "two"]
    assert rig.take_refusals() == ["reactions.add: missing_scope"]
