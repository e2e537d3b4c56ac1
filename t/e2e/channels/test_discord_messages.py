"""Which Discord messages reach the model, and how its answers are posted."""

import json

import pytest

from fakes import images
from fakes.discord import POST, TYPING, FakeDiscord
from harness.channels import wait_settled
from harness.discord_rig import Rig
from harness.key_search import holders

SUPPRESS_EMBEDS = 4


def quoting(text, quote):
    return f"{text}\n\n[In reply to your message]\n{quote}\n[End of that message]"


def test_in_a_server_only_a_persons_mention_or_reply_is_answered(sandbox):
    rig = Rig(sandbox).start()
    discord, room = rig.discord, rig.discord.room()
    assert rig.ask(room, "first") == "first"
    answer = discord.posted(room)[0]["id"]
    discord.write(room, "chatter", mention=False)
    discord.write(room, f"<@{discord.user(1)}> for another", mention=False)
    discord.write(room, f"<@&{discord.bot_role_id}> for a role", mention=False)
    discord.write(room, "@everyone", mention=False, mention_everyone=True)
    discord.write(room, "from a bot", discord.other_bot_id)
    discord.write(room, "from itself", discord.bot_id)
    discord.write(room, "from a webhook", webhook_id=discord.user())
    discord.write(room, "from Discord", author=discord.author(discord.user()) | {"system": True})
    for kind in (6, 7, 18, 21):  # A pin, a new member, a new thread, and a thread's starter.
        discord.write(room, "a notice", type=kind)
    discord.write_reply(room, "a silent reply", answer, ping=False)

    discord.write_reply(room, "a reply", answer)
    discord.write(room, f"<@!{discord.bot_id}> by nickname", mention=False)
    discord.write(room, f"ask <@{discord.bot_id}> later", mention=False)
    discord.write(room, "")
    assert discord.wait_posts(room, 5) == [
        "first", quoting("a reply", "first"), "by nickname", f"ask <@{discord.bot_id}> later",
        "[A message with no text.]",
    ]


@pytest.mark.parametrize("kind", ["dm", "room"])
def test_a_reply_to_the_bot_says_which_post_it_answers(sandbox, kind):
    rig = Rig(sandbox).start()
    discord, chat = rig.discord, getattr(rig.discord, kind)()
    rig.ask(chat, "Which colour: A, B or C?")
    rig.ask(chat, "a" + "é" * 900 + " Which size?!")
    short, long = (each["id"] for each in discord.posted(chat))
    discord.write_reply(chat, "C", short)
    discord.write_reply(chat, "B", long)
    discord.write_reply(chat, "!command", long)
    discord.write(chat, "A", type=19, referenced_message=None)
    assert discord.wait_posts(chat, 6)[2:] == [
        quoting("C", "Which colour: A, B or C?"),
        quoting("B", "a" + "é" * 74 + " [...] " + "é" * 69 + " Which size?!"),
        "!command", "A\n\n[In reply to a message that has been deleted.]",
    ]


def test_an_answer_goes_to_its_thread_and_in_a_server_quotes_the_question(sandbox):
    discord = Rig(sandbox).start().discord
    room = discord.room()
    chats = {"room": room, "thread": discord.thread(room), "dm": discord.dm()}
    asked = {name: discord.write(chat, name) for name, chat in chats.items()}
    for name, chat in chats.items():
        assert discord.wait_posts(chat, 1) == [name]
        quoted = discord.posted(chat)[0].get("referenced_message", {}).get("id")
        assert quoted == (None if name == "dm" else asked[name])


def test_an_answer_is_posted_though_its_question_cannot_be_quoted(sandbox, provider):
    rig = Rig(sandbox, provider).start()
    discord, room, closed = rig.discord, rig.discord.room(), rig.discord.room(1)
    reply = provider.hold()
    discord.delete(room, discord.write(room, "deleted"))
    reply.finish("answered")
    assert discord.wait_posts(room, 1) == ["answered"]

    discord.no_history.add(closed)
    assert [rig.ask(closed, "hi") for _ in range(2)] == ["OK", "OK"]
    assert [call.status for call in discord.answered(POST)] == [200, 400, 200, 200]
    rig.controller.log.wait(f"warn channel-job: the bot lacks Read Message History in .*{closed}")


def test_an_answer_pings_nobody_and_has_no_link_fetched(sandbox, provider):
    rig = Rig(sandbox, provider).start()
    discord = rig.discord
    text = f"@everyone @here <!channel> <@{discord.user(1)}> <@&{discord.bot_role_id}> \"\\"
    provider.reply(text)
    assert rig.ask(discord.room(), "hi") == text
    assert discord.pings == []
    assert json.loads(discord.answered(POST)[0].raw)["flags"] == SUPPRESS_EMBEDS


def test_a_code_block_of_5000_characters_is_fenced_in_each_part(sandbox, provider):
    discord = Rig(sandbox, provider).start().discord
    room, lines = discord.room(), [f"print({i:04})  # padded" + "." * 28 for i in range(100)]
    code = "".join(line + "\n" for line in lines)
    assert len(code) == 5000
    provider.reply(f"```python\n{code}```")
    discord.write(room, "code, please")
    parts = [part.split("\n") for part in discord.wait_posts(room, 3)]
    assert [(part[0], part[-1]) for part in parts] == [("```python", "```")] * 3
    assert [line for part in parts for line in part[1:-1]] == lines
    assert ["referenced_message" in each for each in discord.posted(room)] == [True, False, False]


def test_emoji_at_the_length_limit(sandbox):
    discord = Rig(sandbox).start().discord
    cases = [["🟥" * 1000], ["🟥" * 1000, "🟥"], ["a" * 1999, "🟥"], ["é" * 2000]]
    for n, parts in enumerate(cases):
        discord.write(discord.dm(n), "".join(parts))
        assert discord.wait_posts(discord.dm(n), len(parts)) == parts


def test_it_types_while_the_model_works(sandbox, provider):
    discord = Rig(sandbox, provider).start().discord
    reply = provider.hold()
    discord.write(discord.dm(), "hi")
    [call] = discord.wait_calls(TYPING)
    assert (call.chat, call.status) == (discord.dm(), 204)
    reply.finish("done")
    assert discord.wait_posts(discord.dm(), 1) == ["done"]


@pytest.mark.parametrize("limit", ["429", "spent"])
def test_typing_keeps_to_its_rate_limit_from_one_message_to_the_next(sandbox, provider, limit):
    rig = Rig(sandbox, provider).start()
    discord, chat = rig.discord, rig.discord.dm()
    if limit == "429":
        discord.limit_next(TYPING, 600)
    else:
        discord.bucket_size, discord.bucket_window = 1, 600
    reply = provider.hold()
    discord.write(chat, "first")
    discord.wait_calls(TYPING)
    discord.bucket_size, discord.bucket_window = 5, 0.2
    reply.finish("OK")
    discord.wait_posts(chat, 1)
    assert [rig.ask(chat, "more") for _ in range(2)] == ["OK", "OK"]
    assert len(discord.answered(TYPING)) == 1


def test_a_429_holds_up_its_own_chat_only_and_keeps_the_order(sandbox):
    rig = Rig(sandbox).start()
    discord, slow = rig.discord, rig.discord.dm()
    discord.limit_next(POST, 1)
    discord.write(slow, "one")
    discord.write(slow, "two")
    rig.controller.log.wait("a reply must wait for 1 s: HTTP status 429")
    assert rig.ask(discord.dm(1), "elsewhere") == "elsewhere"
    assert discord.wait_posts(slow, 2) == ["one", "two"]
    assert [(call.chat == slow, call.status) for call in discord.answered(POST)] == [
        (True, 429), (False, 200), (True, 200), (True, 200),
    ]


def test_a_global_429_holds_up_every_call(sandbox, provider):
    rig = Rig(sandbox, provider).start()
    discord, reply = rig.discord, provider.hold()
    discord.limit_next(POST, 0.5, is_global=True)
    discord.write(discord.dm(), "one")
    discord.wait_calls(TYPING)
    reply.finish("late")
    rig.controller.log.wait("a reply must wait for 0.5 s")
    assert rig.ask(discord.dm(1), "two") == "OK"
    assert discord.wait_posts(discord.dm(), 1) == ["late"]
    assert [call.status for call in discord.calls].count(429) == 1


def test_a_spent_bucket_is_waited_for_without_a_429(sandbox):
    discord = Rig(sandbox, bucket_size=2, bucket_window=0.3).start().discord
    parts = [letter * 2000 for letter in "abcde"]
    discord.write(discord.dm(), "".join(parts))
    assert discord.wait_posts(discord.dm(), 5) == parts
    assert [call.status for call in discord.answered(POST)] == [200] * 5


def test_a_post_whose_answer_is_lost_is_sent_again_and_appears_once(sandbox):
    discord = Rig(sandbox).start().discord
    hold = discord.hold_next_post(stored=True)
    discord.write(discord.dm(), "once")
    hold.wait_arrived()
    discord.drop_connections()
    discord.wait_calls(POST, 2)
    assert discord.posts(discord.dm()) == ["once"]


def test_a_post_that_is_made_but_answered_with_errors_is_tried_twice_and_appears_once(sandbox):
    rig = Rig(sandbox).start()
    discord = rig.discord
    for _ in range(20):
        discord.fail_next(POST, 500, {"code": 0, "message": "Internal Server Error"}, stored=True)
    assert [rig.ask(discord.dm(), text) for text in ("one", "two")] == ["one", "two"]
    wait_settled(rig.controller)
    assert len(discord.answered(POST)) == 4 and discord.posts(discord.dm()) == ["one", "two"]


def test_a_post_outlasts_errors_that_made_no_post(sandbox):
    rig = Rig(sandbox).start()
    for status in (500, 502, 504):
        rig.discord.fail_next(POST, status, b"<html>Down</html>")
    assert rig.ask(rig.discord.dm(), "once") == "once"


def test_a_post_that_keeps_failing_has_eight_tries_and_blocks_nothing(sandbox):
    rig = Rig(sandbox).start()
    for _ in range(8):
        rig.discord.fail_next(POST, 500, {"code": 0, "retry_after": 0.01})
    rig.discord.write(rig.discord.dm(), "lost")
    rig.controller.log.wait("a reply cannot be posted: part 1 failed 8 times")
    assert rig.ask(rig.discord.dm(), "next") == "next"


def test_a_forbidden_post_is_reported_and_not_tried_again(sandbox):
    rig = Rig(sandbox).start()
    discord, room = rig.discord, rig.discord.room()
    discord.read_only.add(room)
    discord.write(room, "refused")
    rig.controller.log.wait("a reply cannot be posted: .*403, code 50013: Missing Permissions")
    rig.controller.log.wait(f"give the bot View Channel, Send Messages .* in chat {room}")
    discord.read_only.clear()
    assert rig.ask(room, "allowed") == "allowed"
    assert [call.status for call in discord.answered(POST)] == [403, 200]


@pytest.mark.parametrize("code", [200000, 240000])
def test_a_chat_is_told_that_a_filter_blocked_its_answer(sandbox, code):
    rig = Rig(sandbox).start()
    rig.discord.fail_next(POST, 400, {"code": code, "message": "Message was blocked"})
    assert "filter blocked the answer" in rig.ask(rig.discord.room(), "word " * 500)
    rig.controller.log.wait(f"a reply cannot be posted: .*code {code}")
    assert rig.ask(rig.discord.room(), "next") == "next"


def test_a_post_outlasts_a_proxys_refusal(sandbox):
    rig = Rig(sandbox).start()
    rig.discord.fail_next(POST, 403, b"<html>Blocked</html>")
    assert rig.ask(rig.discord.dm(), "once") == "once"


def test_a_reply_outlasts_a_token_that_is_rotated_under_it(sandbox, provider):
    rig = Rig(sandbox, provider).start()
    discord, reply = rig.discord, provider.hold()
    discord.write(discord.dm(), "hi")
    reply.wait_request()
    discord.wait_calls(TYPING)
    token = discord.rotate_token()
    rig.expect_error(r"Discord refused the bot's token \(close code 4004\)")
    reply.finish("kept")
    rig.credentials.set("bot-token", token)
    assert discord.wait_posts(discord.dm(), 1) == ["kept"]


def test_images_reach_the_model_and_are_fetched_without_the_token(sandbox, provider):
    rig = Rig(sandbox, provider).start()
    discord, png = rig.discord, images.png(2, 3)
    moved = discord.attachment(b"", answer=(302, b"", {
        "location": discord.attachment(images.GIF)["url"],
    }))
    assert rig.ask(discord.room(), "look", images=[png, moved]) == "OK"
    assert provider.last.dialogue == [
        ("user", "look"), ("image", "image/png", png), ("image", "image/gif", images.GIF),
    ]
    assert ["authorization" in each for each in discord.downloads] == [False] * 3


def test_an_attachment_that_leads_to_a_login_page_or_another_host_is_left_out(sandbox):
    rig = Rig(sandbox).start()
    discord, other = rig.discord, sandbox.platform(FakeDiscord())
    login = discord.attachment(b"<html>Log in</html>", "text/html")
    foreign = other.attachment(images.png())
    foreign["url"] = foreign["url"].replace("127.0.0.1", "localhost")
    redirects = [discord.attachment(b"", answer=(302, b"", {"location": each["url"]}))
                 for each in (login, foreign)]
    lines = rig.ask(discord.dm(), "look", images=[*redirects, foreign]).split("\n")
    assert lines[0] == "look" and "left out: its address led to a web page" in lines[1]
    assert lines[2:] == ['[The attachment "file" was left out: it lies outside the platform.]'] * 2
    assert other.connections == 0


def test_the_token_is_in_the_channel_job_only_even_if_discord_quotes_it(sandbox):
    rig = Rig(sandbox).start()
    discord = rig.discord
    discord.fail_next(POST, 400, {"code": 50035, "message": f"bad: Bot {discord.token}"})
    discord.write(discord.dm(), "refused")
    rig.controller.log.wait("a reply cannot be posted: .*bad: Bot ")
    assert rig.ask(discord.dm(), "hi") == "hi"
    assert holders(rig.controller, discord.token) == ["memory of tightbeam: channel job chat"]
