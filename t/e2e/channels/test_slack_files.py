"""Slack's files, and where the bot's token goes for them."""

import time

import pytest

from fakes.images import GIF, png
from fakes.slack import LOGIN_PAGE, FakeSlack
from harness.slack import SlackRig

PNG = png(3, 2)
IMAGE = ("image", "image/png", PNG)
NO_IMAGE = "it is not a PNG, JPEG, GIF or WebP image, a PDF or a text file in UTF-8"
DENIED = (
    "Slack did not let the bot read it; the operator must give the app the scope files:read, "
    "and install it again"
)
OUTSIDE = "it lies outside the platform"


@pytest.fixture
def rig(slack_rig):
    slack_rig.start()
    return slack_rig


def seen(rig, *files):
    return rig.heard(rig.slack.dm(), "", subtype="file_share", files=files)


def at(slack, url, **more):
    return slack.file(PNG, url_private=url, url_private_download=url, **more)


def redirect(slack, url):
    return slack.serve_file((302, b"", {"location": url}))


def left_out(cause, name="picture.png"):
    return ("user", f'[The attachment "{name}" was left out: {cause}.]')


def test_the_images_of_a_mention_are_fetched_once_and_keep_their_order(rig, slack, provider):
    slack.write(slack.room(), "look", images=[PNG, GIF])
    slack.wait_posts(slack.room(), 1)
    assert provider.last.dialogue == [("user", "look"), IMAGE, ("image", "image/gif", GIF)]
    assert len(slack.gets) == 2


def test_redirects_within_slack_keep_the_token_and_are_limited(rig, slack):
    url = redirect(slack, slack.file(PNG)["url_private"].removeprefix(slack.origin))
    url = redirect(slack, redirect(slack, url))
    assert seen(rig, at(slack, url)) == [IMAGE]
    assert seen(rig, at(slack, redirect(slack, url))) == [left_out("it could not be fetched")]


def test_a_login_page_is_no_image(rig, slack):
    slack.scopes.remove("files:read")
    assert seen(rig, slack.file(PNG)) == [left_out(DENIED)]
    assert slack.gets[-1][0].startswith("/?redir=")
    rig.controller.log.wait("warn channel-job: an attachment was left out: .*scope files:read")


def test_a_refusal_in_any_form_names_the_scope_and_a_persons_web_page_is_read(rig, slack):
    for response in ((200, LOGIN_PAGE, {}), (403, b"", {})):
        assert seen(rig, at(slack, slack.serve_file(response))) == [left_out(DENIED)]
    [(_, note)] = seen(rig, {"id": "F1", "mode": "tombstone"})
    assert "Slack gave no address for it" in note and "files:read" in note
    for more in ({}, {"mode": "quip", "size": 1}):
        [(_, text)] = seen(rig, slack.file(LOGIN_PAGE, "a.html", **more))
        assert LOGIN_PAGE.decode() in text


def test_a_slack_connect_file_is_looked_up_and_then_fetched(rig, slack):
    slack.fail_next("files.info", "ratelimited", 429, retry_after=1)
    image, text = slack.shared_file(slack.file(PNG)), slack.shared_file(slack.file(b"hi", "a.txt"))
    assert seen(rig, image, slack.file(GIF), text | {"is_external": True}) == [
        IMAGE, ("image", "image/gif", GIF),
        ("user", '[The attachment "a.txt"]\nhi\n[End of attachment]'),
    ]
    forward = {"is_share": True, "files": [image]}
    assert rig.heard(slack.dm(), "", attachments=[forward])[-1] == IMAGE


def test_a_slack_connect_file_that_cannot_be_had_is_left_out_with_the_cause(rig, slack):
    file = slack.shared_file(slack.file(PNG, is_external=True))
    assert seen(rig, file) == [left_out(OUTSIDE)]
    assert seen(rig, file | {"id": f"{file['id']}&a"}) == [
        left_out("Slack gave no address for it (files.info: file_not_found)", f"{file['id']}&a")
    ]
    for _ in range(3):
        slack.fail_next("files.info", "fatal_error")
    assert "files.info: fatal_error" in seen(rig, file)[0][1]
    slack.scopes.remove("files:read")
    assert seen(rig, file) == [left_out(DENIED, file["id"])]
    assert rig.take_refusals() == ["files.info: file_not_found", "files.info: missing_scope"]
    assert slack.gets == []


def test_a_missing_scope_is_named_at_the_start(sandbox, provider):
    rig = SlackRig(sandbox, provider)
    rig.slack.scopes -= {"files:read", "im:history"}
    rig.start()
    rig.controller.log.wait("warn channel-job: the app lacks the scope files:read")
    found = rig.controller.log.find(r"the app lacks the scope (\S+),")
    assert [match[1] for match in found] == ["im:history", "files:read"]


def test_a_passing_failure_is_tried_again(rig, slack):
    url = slack.serve_file((503, b"", {}), (429, b"", {"retry-after": "2"}), (200, PNG, {}))
    start = time.monotonic()
    assert seen(rig, at(slack, url)) == [IMAGE]
    assert time.monotonic() - start >= 2


def test_what_is_too_large_or_no_image_spoils_no_other_file(rig, slack):
    huge = slack.file(bytes(10 * 2**20 + 1), "huge.png", size=1)
    gone = at(slack, f"{slack.origin}/files-pri/gone")
    assert seen(rig, huge, slack.file(b"PK\3\4", "a.zip"), gone, slack.file(PNG)) == [
        left_out("it is too large", "huge.png"), left_out(NO_IMAGE, "a.zip"),
        left_out("it could not be fetched"), IMAGE,
    ]


def test_another_host_is_never_asked(rig, slack, sandbox):
    foreign = sandbox.platform(FakeSlack(host="127.0.0.2"))
    url = foreign.file(PNG)["url_private"]
    disguised = url.replace("//", f"//127.0.0.1:{slack.port}@")
    for address in (url, redirect(slack, url), disguised, redirect(slack, disguised)):
        assert seen(rig, at(slack, address)) == [left_out(OUTSIDE)]
    assert foreign.connections == 0


def test_another_port_is_asked_without_the_token(rig, slack, sandbox):
    nearby = sandbox.platform(FakeSlack())
    url = nearby.file(PNG)["url_private"]
    for address in (url, redirect(slack, url)):
        assert seen(rig, at(slack, address)) == [left_out(DENIED)]
    assert len(nearby.gets) == 4 and slack.bot_token not in str(nearby.gets)


def test_an_external_file_is_not_fetched_wherever_it_claims_to_lie(rig, slack):
    assert seen(rig, slack.file(PNG, mode="external", is_external=True)) == [left_out(OUTSIDE)]
    assert slack.gets == []


def test_no_attachment_calls_the_api_with_the_token(rig, slack):
    """Slack's methods answer a GET too."""
    url = f"{slack.origin}/api/auth.revoke"
    for address in (url, redirect(slack, url), f"{slack.origin}/files-pri/../api/auth.revoke"):
        assert seen(rig, at(slack, address)) == [left_out(DENIED)]
    calls = [headers for path, headers in slack.gets if path.startswith("/api/")]
    assert len(calls) == 3 and slack.bot_token not in str(calls)


def test_a_forwards_files_take_the_token_only_to_slacks_file_paths(rig, slack, sandbox):
    foreign, nearby = sandbox.platform(FakeSlack(host="127.0.0.2")), sandbox.platform(FakeSlack())
    parents = ["../", "%2e%2E/", "..%2F", "..%5c", "..\\", "..;/"]
    for url in [
        foreign.file(PNG)["url_private"], nearby.file(PNG)["url_private"],
        *(f"{slack.origin}/files-pri/{parent}api/auth.test" for parent in parents),
    ]:
        forward = {"is_share": True, "files": [at(slack, url)]}
        assert "was left out" in rig.heard(slack.dm(), "", attachments=[forward])[-1][1]
    assert foreign.connections == 0 and nearby.gets and len(slack.gets) >= len(parents)
    assert slack.bot_token not in str(slack.gets + nearby.gets)


def test_over_tls_no_redirect_leads_to_plain_http(sandbox, provider, authority):
    rig = SlackRig(sandbox, provider, FakeSlack(authority.server_context()))
    rig.credentials.set("ca.crt", authority.ca.read_bytes())
    rig.start()
    plain = sandbox.platform(FakeSlack())
    url = redirect(rig.slack, plain.file(PNG)["url_private"])
    assert seen(rig, rig.slack.file(PNG), at(rig.slack, url)) == [IMAGE, left_out(OUTSIDE)]
    assert plain.connections == 0
