"""What a person forwards or attaches reaches the model."""

from fakes.discord import HISTORY
from fakes.images import png
from fakes.pdfs import PDF
from harness.discord_rig import Rig

IMAGE = ("image", "image/png", png())
CUT = "[The rest was left out: it is over the limit of 64 KiB.]"


def forwarded(*lines):
    return "\n".join(["[Forwarded message]", *lines, "[End of forwarded message]"])


def attached(name, *lines):
    return ("user", "\n".join([f'[The attachment "{name}"]', *lines, "[End of attachment]"]))


def words(text):
    return {"type": "text", "text": text}


def section(*elements, kind="section"):
    return {"type": f"rich_text_{kind}", "elements": elements}


def rich(*elements):
    return {"type": "rich_text", "elements": elements}


def test_slacks_forwards_blocks_and_previews(slack_rig, slack):
    slack_rig.start()
    share = {"is_share": True, "author_name": "Ann", "text": "a &lt; b", "fallback": "[9:00] a"}
    table = {"type": "table", "rows": [
        [rich(section(words("Item"))), {"type": "raw_text", "text": "Cost"}],
        [{"type": "raw_text", "text": "Tea"}, {"type": "raw_number", "value": 2.5}],
    ]}
    references = section(
        words("ask "), {"type": "user", "user_id": "U1"}, {"type": "emoji", "name": "wave"},
        {"type": "link", "url": "https://example.com", "text": "here"},
    )
    items = section(section(words("one")), section(words("two")), kind="list")
    app_blocks = [
        {"type": "header", "text": {"type": "plain_text", "text": "Alert"}},
        {"type": "section", "fields": [{"type": "mrkdwn", "text": "CPU &gt; 90"}]},
        {"type": "image", "alt_text": "graph", "image_url": "https://example.com/a.png"},
    ]
    preview = {
        "title": "News", "title_link": "https://example.com", "text": "Rain",
        "fields": [{"title": "Wind", "value": "none"}], "image_url": "https://example.com/a.png",
    }
    deep = rich(words("deep"))
    for _ in range(20):
        deep = rich(deep)
    for typed, more, expected in [
        ("", {"attachments": [share]}, forwarded("From: Ann", "a < b")),
        ("true?", {"attachments": [share]}, "true?\n\n" + forwarded("From: Ann", "a < b")),
        ("", {"attachments": [{"is_share": True, "fallback": "Only this"}]},
         forwarded("Only this")),
        ("", {"attachments": [{"is_msg_unfurl": True, "message_blocks": [
            {"message": {"blocks": app_blocks}},
        ]}]}, forwarded("Alert", "CPU > 90", '[The image "graph" is not shown.]')),
        ("", {"attachments": [preview]},
         "[Attachment]\nNews\nhttps://example.com\nRain\nWind:\nnone\n[Its image is not shown.]\n"
         "[End of attachment]"),
        ("sum", {"blocks": [rich(section(words("sum"))), table]},
         "sum\n\n| Item | Cost |\n| Tea | 2.5 |"),
        ("", {"attachments": [{"blocks": [table], "fallback": "[no preview available]"}]},
         "[Attachment]\n| Item | Cost |\n| Tea | 2.5 |\n[End of attachment]"),
        ("", {"blocks": [rich(references, items)]},
         "ask <@U1>:wave:<https://example.com|here>\n- one\n- two"),
        ("Begin", {"blocks": [rich(section(words("Begin and end")))]}, "Begin\n\nBegin and end"),
        ("&gt; *a&amp;b*\n&gt; c", {"blocks": [rich(section(words("a&b\nc"), kind="quote"))]},
         "> *a&b*\n> c"),
        ("", {"blocks": [deep]}, "[Text that is nested too deeply was left out.]"),
        ("", {"blocks": [rich(section(words("é" * 40000)))]}, "é" * 32768 + "\n" + CUT),
    ]:
        assert slack_rig.heard(slack.dm(), typed, **more) == [("user", expected)]

    files = [slack.file(png()), slack.file(b"x = 1\n", "a.py", mode="snippet")]
    assert slack_rig.heard(slack.dm(), "", attachments=[share | {"files": files}]) == [
        ("user", forwarded("From: Ann", "a < b")), IMAGE, attached("a.py", "x = 1"),
    ]


def test_a_pdf_reaches_the_model(sandbox, slack_rig, slack):
    slack_rig.start()
    sandbox.grpc_runtime(slack_rig.controller)
    files = [slack.file(PDF, "a.pdf")]
    assert slack_rig.heard(slack.dm(), "", subtype="file_share", files=files) == [("pdf", PDF)]


def test_text_files_as_people_save_them(slack_rig, slack):
    slack_rig.start()

    def heard(*contents):
        files = [slack.file(data, "a") for data in contents]
        return slack_rig.heard(slack.dm(), "", subtype="file_share", files=files)

    assert heard("\ufeffé\r\n\x1b[0m".encode(), b"", b"caf\xe9", "é".encode("utf-16")) == [
        attached("a", "é\r\n\x1b[0m"), attached("a"),
        attached("a", "caf\ufffd", "[It is not in UTF-8, so some characters are shown as \ufffd.]"),
        attached("a", "é"),
    ]
    assert "or a text file" in heard(b"PK\3\4\0\0")[0][1]
    assert heard(b"x" * (2**17 - 3), "éé".encode())[1] == attached(
        "a", "é", "[The rest was left out: only 2 of its 4 bytes fit.]"
    )


def test_discords_forwards_embeds_stickers_polls_and_pastes(sandbox, provider):
    rig = Rig(sandbox, provider).start()
    discord = rig.discord

    def heard(chat, text, **fields):
        rig.ask(chat, text, **fields)
        return provider.last.dialogue

    embed = {"title": "News", "description": "Rain", "fields": [{"name": "Wind", "value": "none"}],
             "image": {"url": "https://example.com/a.png"}}
    shown = "[Embed]\nNews\nRain\nWind:\nnone\n[Its image or video is not shown.]\n[End of embed]"
    poll = {"question": {"text": "Tea?"}, "answers": [{"poll_media": {"text": "Yes"}}]}
    snapshot = {"content": "Old", "embeds": [embed], "attachments": [discord.attachment(png())]}
    container = {"components": [{"type": 17, "components": [{"type": 10, "content": "Inside"}]}]}
    paste = discord.attachment(b"long", "text/plain; charset=utf-8") | {"filename": "message.txt"}
    for n, (fields, expected) in enumerate([
        ({"message_snapshots": [{"message": snapshot}]},
         [("user", forwarded("Old", shown)), IMAGE]),
        ({"message_snapshots": [{"message": container}]}, [("user", forwarded("Inside"))]),
        ({"embeds": [embed]}, [("user", shown)]),
        ({"sticker_items": [{"id": "1", "name": "Wave"}]}, [("user", '[The sticker "Wave"]')]),
        ({"poll": poll}, [("user", "[Poll] Tea?\n- Yes")]),
        ({"images": [paste]}, [attached("message.txt", "long")]),
    ]):
        assert heard(discord.dm(n), "", **fields) == expected

    quoted = {"author": discord.author(discord.user(1)), "content": "Earlier"}
    assert heard(discord.room(), "true?", type=19, referenced_message=quoted) == [
        ("user", "true?\n\n[In reply to this message]\nEarlier\n[End of that message]"),
    ]
    withheld = quoted | {"content": ""}
    [(_, text)] = heard(discord.room(1), "true?", type=19, referenced_message=withheld)
    assert "Message Content intent" in text


def test_a_forward_that_waits_for_a_catch_up_keeps_its_text(sandbox):
    rig = Rig(sandbox).start()
    discord, chat = rig.discord, rig.discord.dm()
    rig.ask(chat, "first")
    rig.stop()
    discord.limit_next(HISTORY, 0.5)
    rig.start()
    discord.wait_calls(HISTORY)
    message = discord.write(chat, "", message_snapshots=[{"message": {"content": "Old"}}])
    discord.delete(chat, message)  # So only the gateway's copy can be answered.
    assert discord.wait_posts(chat, 2)[1] == forwarded("Old")
