"""The console's routes, and what keeps agents and other sites from them."""

import base64
import contextlib
import hashlib
import json
import os
import re
import signal
import socket

import pytest

from fakes import DEADLINE
from harness import ROOT
from harness.clients import ClientsRig
from harness.console import Console
from harness.figures import status
from harness.http_api import HttpApi
from harness.kubernetes_clients import ClientsCluster, sha256
from harness.proof import make_key, read_lines, write_lines
from harness.spending import PRICED
from harness.stored import Stored
from harness.waiting import becomes_true

ROUTES = [
    ("GET", "/api/status"), ("DELETE", "/api/session"), ("POST", "/api/pause"),
    ("POST", "/api/resume"), ("POST", "/api/image"), ("POST", "/api/query/spending"),
    ("POST", "/api/query/verify"), ("GET", "/api/unknown"),
]


def connect(console):
    host, port = console.address.split(":")
    return socket.create_connection((host, int(port)), DEADLINE)


def raw(console, request):
    """All that comes before the connection ends."""
    answer = b""
    with connect(console) as connection, contextlib.suppress(ConnectionError):
        connection.sendall(request)
        while part := connection.recv(65536):
            answer += part
    return answer


def status_request(console):
    return (
        f"GET /api/status HTTP/1.1\r\nHost: localhost\r\n"
        f"Authorization: Bearer {console.token}\r\n\r\n"
    ).encode()


@contextlib.contextmanager
def stopped(pid):
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


@pytest.fixture
def rig(sandbox):
    rig = ClientsRig(sandbox, {"ci": {"daily_usd": 5}, "web": {}}, PRICED)
    rig.console = Console(sandbox, rig.controller)
    return rig.start()


# ---- Settings ----


def test_a_console_that_an_agent_could_use_is_refused_by_name(sandbox):
    rig = ClientsRig(sandbox, {"ci": {}, "default": {}})
    controller = rig.controller
    controller.configure({"metrics.listen": sandbox.free_address()})
    console = Console(sandbox, controller)
    good = controller.settings

    def complaint(changes, token=console.token):
        console.token_file.write_text(token)
        controller.settings = good
        controller.configure(changes)
        done = controller.command("-t")
        assert done.returncode == 1 and "tightbeam.conf:" in done.stderr, done.stderr
        assert len(token) < 8 or token not in done.stderr
        return done.stderr

    assert "needs console.token_file" in complaint({"console.token_file": None})
    assert "console.token_file: " in complaint({"console.token_file": "missing"})
    for weak in "", "\n", "hunter2", "abcdefghijklmno", "ab" * 32:
        assert "easy to guess" in complaint({}, weak)
    assert "console.token_file: " in complaint({}, f"Bearer {console.token}")
    for client in "ci", "default":
        assert "an agent could read" in complaint({}, rig.tokens[client])
    assert "an agent could read" in complaint({"clients": None}, rig.tokens["default"])
    for group in "grpc", "http", "metrics":
        port = good[group]["listen"].rpartition(":")[2]
        assert f"same port as {group}.listen" in complaint({"console.listen": f"localhost:{port}"})
    sockets = {"console.listen": "unix:sock", "grpc.listen": "unix:sock"}
    assert "same socket as grpc.listen" in complaint(sockets)
    assert "asks for TLS" in complaint({"console.listen": f"https://{console.address}"})


def test_an_address_in_use_stops_the_start(sandbox):
    console = Console(sandbox, sandbox.controller())
    with socket.create_server(("127.0.0.1", 0)) as other:
        console.instance.configure({"console.listen": "127.0.0.1:%d" % other.getsockname()[1]})
        master = console.instance.launch()
        assert master.wait() == 1
    master.log.expect("query: cannot listen on .*; change console.listen")
    master.log.expect("cannot start")


# ---- Signing in ----


def test_every_route_needs_the_consoles_own_token(rig):
    console = rig.console
    for method, path in ROUTES:
        for secret in "", rig.tokens["ci"]:
            assert console.send(method, path, {"client": "ci"}, secret).status == 401, path
    for token in "", None, 7, console.token[:-1], console.token + "\0", rig.tokens["default"]:
        assert console.send("POST", "/api/session", {"token": token}, "").status == 401
    cookie = {"Cookie": f"token={console.token}"}
    assert console.send("GET", f"/api/status?token={console.token}", None, "", cookie).status == 401

    assert console.status()["console"] == {"bad_tokens": len(ROUTES) + 3}
    assert not rig.figures("ci")["paused"]
    rig.controller.log.wait("warn query: the console refused a wrong token.* from 127.0.0.1")
    assert console.token[:-1] not in rig.controller.log.text


def test_the_agents_listener_has_no_console(rig):
    rig.console.address = rig.api.address
    for secret in rig.console.token, rig.tokens["ci"]:
        for path in "/api/status", "/index.html":
            assert rig.console.send("GET", path, secret=secret).status in (401, 404)


def test_a_session_ends_by_signing_out_or_with_its_token(console):
    def works(secret):
        return {200: True, 401: False}[console.send("GET", "/api/status", secret=secret).status]

    answer = console.send("POST", "/api/session", {"token": f" {console.token}\n"}, "")
    first, second, old_token = answer.ok()["session"], console.sign_in(), console.token
    assert "Set-Cookie" not in answer.headers
    assert console.send("POST", "/api/session", {"token": first}, "").status == 401
    assert console.send("DELETE", "/api/session", secret=first).ok() == {}
    console.instance.reload({})
    assert (works(first), works(second)) == (False, True)

    console.token_file.write_text("weak")
    assert "easy to guess" in console.instance.command("-s", "reload").stderr
    console.instance.log.expect("error master: .*easy to guess")
    assert works(second) and works(old_token)

    console.write_new_token()
    console.instance.reload({})
    assert (works(second), works(old_token), works(console.sign_in())) == (False, False, True)

    sessions = [console.sign_in() for _ in range(65)]
    assert sum(map(works, sessions)) == 64 and works(sessions[-1])


def test_it_comes_back_after_the_workers_death(console):
    session = console.sign_in()
    console.instance.kill_worker("query")
    assert console.send("GET", "/api/status", secret=session).status == 401
    assert console.send("GET", "/api/status", secret=console.sign_in()).status == 200


def test_it_closes_while_a_kubernetes_client_has_its_token(sandbox, cluster):
    rig = ClientsCluster(sandbox, cluster)
    console = Console(sandbox, rig.controller)
    rig.start()
    session = console.sign_in()
    with rig.changing():
        cluster.apply_client("ci", tokenSha256=sha256(console.token))
    rig.controller.log.expect("error query: a client has the token of console.token_file")
    assert console.send("GET", "/api/status").status == 503
    assert console.send("GET", "/api/status", secret=session).status == 401
    with rig.changing():
        cluster.apply_client("ci", tokenSha256=sha256("another"))
    assert console.status()["clients"][0]["name"] == "ci"


def test_a_sidecar_can_have_a_console(sandbox):
    daemon = sandbox.daemon(changes={})
    console = Console(sandbox, daemon)
    daemon.start()
    assert console.status()["open_turns"] == []


# ---- Browsers ----


def test_other_sites_and_other_ports_are_refused(console):
    def answer(path="/api/status", **headers):
        named = {name.replace("_", "-"): value for name, value in headers.items()}
        return console.send("GET", path, headers=named).status

    for host in "localhost:1234", "LOCALHOST", "[::1]:8081", "10.1.2.3:80":
        assert answer(Host=host, Origin=f"http://{host}", Sec_Fetch_Site="same-origin") == 200
    for host in "site.test", "127.0.0.1.site.test", "localhost.site.test:80", "", "x" * 5000:
        assert (answer(Host=host), answer("/", Host=host)) == (403, 403)
    for origin in "null", "", "http://site.test", "http://127.0.0.1:1", f"{console.origin}0":
        assert answer(Origin=origin) == 403
    for site in "same-site", "cross-site":
        assert answer(Sec_Fetch_Site=site) == 403
    form = {"Content-Type": "text/plain"}
    assert console.send("POST", "/api/session", {"token": console.token}, "", form).status == 415
    assert b"Access-Control" not in raw(console, b"OPTIONS /api/status HTTP/1.1\r\n\r\n")


def test_the_pages_files_are_served_as_they_are_and_nothing_else(console):
    web = ROOT / "src/query/web"
    types = {".html": "text/html", ".css": "text/css", ".js": "text/javascript",
             ".svg": "image/svg+xml"}
    files = {f"/{path.name}": path for path in web.iterdir() if path.suffix in types}
    for route, path in (files | {"/": web / "index.html"}).items():
        answer = console.send("GET", route, secret="")
        assert answer.body == path.read_bytes()
        assert answer.headers.get_content_type() == types[path.suffix]
        policy = answer.headers["Content-Security-Policy"]
        assert "require-trusted-types-for 'script'" in policy and "unsafe" not in policy
    for route in "/../tightbeam.conf", "/%2e%2e/console-token", "/index.html/", "/api":
        assert console.send("GET", route).status == 404
    assert console.send("HEAD", "/").body == b""
    assert console.send("POST", "/", {}).status == 405


def test_no_answer_can_be_framed_sniffed_or_cached(console):
    page, *data = (console.send("GET", path) for path in ("/", "/api/status", "/api/none", "/none"))
    for headers in (answer.headers for answer in (page, *data)):
        assert headers["X-Content-Type-Options"] == "nosniff"
        assert (headers["Cache-Control"], headers["Referrer-Policy"]) == ("no-store", "no-referrer")
        assert "frame-ancestors 'none'" in headers["Content-Security-Policy"]
    for answer in data:
        assert answer.headers["Content-Type"] == "application/json"
        assert answer.headers["Content-Security-Policy"].endswith("; sandbox")


# ---- Routes ----


def test_status_lists_the_open_turns_and_a_pause_ends_them(rig):
    console = rig.console
    running, _ = rig.held_turn("ci", "build")
    queued = rig.agent("ci").start("next", conversation="build")
    rig.controller.wait_queued(2, "ci/build")

    found = console.status()
    first, second = found["open_turns"]
    assert first.pop("age_seconds") >= second.pop("age_seconds") >= 0
    assert first == {"client": "ci", "conversation": "build", "model": "main", "state": "running"}
    assert second == first | {"model": None, "state": "queued"}
    assert found["clients"][0]["budget_usd"]["day"] == 5 and found["jobs"][0]["name"] == "main"
    assert set(found) - set(status(rig.controller)) == {"open_turns", "console"}

    paused = console.send("POST", "/api/pause", {"client": "ci"}).ok()
    assert paused == {"message": 'client "ci" is paused'}
    assert "paused" in running.error().message and "paused" in queued.status().details()
    assert console.status()["open_turns"] == []
    assert (rig.figures("ci")["paused"], rig.figures("web")["paused"]) == (1, 0)
    console.send("POST", "/api/resume", {"client": "ci"}).ok()
    assert rig.agent("ci").ask("again") == "OK"
    assert console.send("POST", "/api/pause", {"client": "nobody"}).status == 409


def test_spending_is_what_usage_reports(rig):
    for client in "ci", "ci", "web":
        rig.agent(client).ask("Hi")
    assert becomes_true(lambda: rig.console.query("spending")["total"]["attempts"] == 3)
    for group in "client", "model", "day":
        printed = json.loads(rig.controller.command("usage", "--json", "--by", group).stdout)
        assert rig.console.query("spending", by=group) == printed
        assert printed["total"]["cost_usd"] > 0
    assert rig.console.query("spending", client="web")["total"]["attempts"] == 1
    assert rig.console.query("spending", since="2999-01-01")["rows"] == []


def test_only_a_raster_image_is_served_and_as_what_it_is(sandbox, protocol):
    api = HttpApi(sandbox, protocol)
    console = Console(sandbox, api.controller)
    api.start()
    gif = b"GIF89a\x01\0\x01\0\0\0\0<b>text</b>"
    svg = b'<svg xmlns="http://www.w3.org/2000/svg">' + b"<text>text</text>" * 9000 + b"</svg>"
    pdf = b"%PDF-1.4 text"
    request = protocol.request("Look")
    request["messages"][0]["content"] = [
        {"type": "image", "source": {
            "type": "base64", "media_type": declared, "data": base64.b64encode(data).decode(),
        }}
        for declared, data in (("text/html", gif), ("image/svg+xml", svg), ("image/png", pdf))
    ]
    place = {"conversation": api.post(request).conversation}
    assert api.provider.refusals.pop()  # The request is in the log all the same.
    refs = re.findall(r'"ref": "(.+?)"', json.dumps(console.query("page", **place)))

    raster, *others = (console.send("POST", "/api/image", place | {"ref": ref}) for ref in refs)
    assert (raster.body, raster.headers["Content-Type"]) == (gif, "image/gif")
    assert raster.headers["Content-Disposition"] == "attachment"
    assert len(others) >= 2 and {answer.status for answer in others} == {415}
    assert console.send("POST", "/api/image", place | {"ref": "none"}).status == 404


@pytest.mark.parametrize("tampering", ["edit", "cut", "delete", "plant"])
def test_a_conversation_that_was_tampered_with_does_not_verify(console, tampering):
    agent = console.instance.agent()
    for name in "touched", "other":
        agent.ask("Hi", conversation=name)
    sound = {"verified": True, "problem": None, "signatures_checked": False}
    assert console.query("verify", conversation="touched") == sound

    path = Stored(console.instance).log("touched")
    *earlier, last = path.read_bytes().decode().splitlines(keepends=True)
    if tampering == "delete":
        path.unlink()
    else:
        link = {"seq": len(earlier) + 2, "prev": hashlib.sha256(last[:-1].encode()).hexdigest()}
        planted = json.dumps(json.loads(last) | link, separators=(",", ":")) + "\n"
        endings = {"edit": last.replace("OK", "NO"), "cut": "", "plant": last + planted}
        path.write_bytes(("".join(earlier) + endings[tampering]).encode())

    found = console.query("verify", client="default", conversation="touched")
    assert not found["verified"] and "touched.ndjson" in found["problem"]
    assert console.query("verify", conversation="other") == sound
    for name, code in ("none", 404), ("../other", 400):
        assert console.send("POST", "/api/query/verify", {"conversation": name}).status == code


def test_signatures_are_checked_with_the_instances_key(console):
    instance = console.instance

    def use_new_key(name):
        instance.reload({"history.signing_key_file": str(make_key(instance.dir, name)[0])})

    def verdict():
        found = console.query("verify", conversation="work")
        return found["problem"], found["signatures_checked"]

    instance.agent().ask("Hi", conversation="work")
    use_new_key("first")
    for _ in range(110):  # More checkpoints than one step reads.
        instance.agent().ask("Hi", conversation="work")
        assert verdict() == (None, True)
    use_new_key("second")
    instance.agent().ask("Hi", conversation="work")
    assert verdict() == (None, False)

    instance.quit()
    path = Stored(instance).checkpoints
    checkpoints = read_lines(path)
    checkpoints[-2]["signature"] = checkpoints[-1]["signature"]
    write_lines(path, checkpoints)
    instance.start()
    assert "signature is wrong" in verdict()[0]


def test_a_conversation_verifies_while_its_turn_runs(rig):
    turn, reply = rig.held_turn("ci", "build")
    assert rig.console.query("verify", client="ci", conversation="build")["verified"]
    reply.finish("on")
    turn.complete()
    assert rig.console.query("verify", client="ci", conversation="build")["verified"]


def test_bad_requests_get_their_cause(console):
    cases = [
        ("/api/query/spending", {"by": "hour"}, 400, '"by" must be'),
        ("/api/query/spending", {"since": "2027-02-30"}, 400, '"since" must be'),
        ("/api/query/spending", {"client": 1}, 400, '"client" must be'),
        ("/api/query/spending", {"request": "erase"}, 400, "the path names the request"),
        ("/api/query/spending", b'{"reques\\u0074": "erase"}', 400, "the path names the request"),
        ("/api/query/spending", b"", 400, "the body is"),
        ("/api/query/spending", b"[]", 400, "not an object"),
        ("/api/query/spending", b"[" * 9000, 400, "the body is"),
        ("/api/query/erase", {"conversation": "default"}, 404, "no such request"),
        ("/api/query/", {}, 404, "no such request"),
        ("/api/pause", {"client": "../<b>"}, 400, '"client" must be'),
        ("/api/status", {}, 405, "only GET"),
    ]
    for path, body, code, words in cases:
        answer = console.send("POST", path, body)
        assert answer.status == code and words in answer.json["error"], (path, answer)


# ---- Limits ----


def test_large_requests_are_refused(console):
    start = b"POST /api/session HTTP/1.1\r\nHost: localhost\r\n"
    assert raw(console, start + b"Content-Length: 16385\r\n\r\n").startswith(b"HTTP/1.1 413")
    assert b" 200 " not in raw(console, start + b"Cookie: " + b"x" * 40000 + b"\r\n\r\n")
    assert console.send("GET", "/api/status", headers={"Cookie": "x" * 30000}).status == 200


def test_idle_connections_give_way_and_a_waiting_request_does_not(console):
    with contextlib.ExitStack() as stack:
        stack.enter_context(stopped(console.instance.master.pid))
        waiting = stack.enter_context(connect(console))
        waiting.sendall(status_request(console))
        with connect(console) as leaving:
            leaving.sendall(status_request(console))
        console.query("spending")  # Both have been read by now.
        idle = [stack.enter_context(connect(console)) for _ in range(40)]
        assert idle[0].recv(1) == b""
        console.instance.master.signal(signal.SIGCONT)
        assert waiting.recv(12) == b"HTTP/1.1 200"


def test_requests_that_wait_are_limited_too(console):
    with contextlib.ExitStack() as stack:
        stack.enter_context(stopped(console.instance.master.pid))
        waiting = []
        for _ in range(100):
            waiting.append(stack.enter_context(connect(console)))
            waiting[-1].sendall(status_request(console))
            console.sign_in()
        assert waiting[0].recv(1) == b""
    assert becomes_true(lambda: console.send("GET", "/api/status").status == 200)
