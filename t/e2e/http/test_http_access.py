"""Who may call, where the API listens, and which routes and models there are."""

import contextlib
import shutil
import socket
import ssl
import stat

import pytest

from harness.figures import status
from harness.http_api import HttpApi, every_protocol, protocols
from harness.http_client import HttpClient
from harness.http_wire import encoded, read_to_end
from harness.process import run
from harness.sandbox import model

NO_TOKEN = {"grpc.token_file": None}


def shape(exchange):
    """Which vendor's error it is."""
    body = exchange.json()
    if body.get("type") == "error":
        return "anthropic"
    return "gemini" if "status" in body["error"] else "openai"


def with_tls(sandbox, protocol, authority, changes=None):
    files = {"http.tls_cert": "http.crt", "http.tls_key": "http.key"}
    api = HttpApi(sandbox, protocol, files | (changes or {}))
    install(api, authority)
    return api


def install(api, authority):
    shutil.copy(authority.cert, api.controller.dir / "http.crt")
    shutil.copy(authority.key, api.controller.dir / "http.key")
    api.tls = ssl.create_default_context(cafile=authority.ca)


# ---- The token ----


@protocols("chat")
def test_the_token_is_taken_in_three_headers_and_goes_nowhere(api):
    token = api.token
    for headers in (
        {"authorization": f"bearer  {token}"},
        {"authorization": None, "x-api-key": token},
        {"authorization": None, "x-goog-api-key": token},
        {"authorization": "Bearer placeholder", "x-api-key": token},
    ):
        assert api.ask("Hi", headers=headers, conversation="c").text == "OK"
        assert token not in str(api.provider.last.headers)
    assert token not in api.controller.log.text + api.history("c").read().decode()


@every_protocol
def test_a_missing_or_wrong_token_gets_401(api, protocol):
    token = api.token
    for api.token in (None, "wrong", token[:-1], token + "0"):
        refused = api.post(protocol.request())
        assert (refused.status, shape(refused)) == (401, protocol.provider)
        assert refused.headers["x-tightbeam-origin"] == "tightbeam"
        assert api.get("/v1/models").status == 401
    assert not api.provider.requests and api.conversations() == []


def test_a_body_without_the_token_is_not_kept(api, protocol):
    connection = api.connect()
    connection.sendall(api.head(protocol.path(), 60 << 20, {"x-api-key": "wrong"}))
    refused = api.response(connection)
    assert refused.status == 401
    connection.sendall(b" " * (50 << 20))
    assert status(api.controller)["memory"]["used_bytes"] == 0


def test_a_reload_changes_the_token_also_on_an_open_connection(api, protocol):
    connection = api.connect()
    assert api.ask("Hi", connection=connection).text == "OK"
    (api.controller.dir / "token").write_text("another\n")
    api.controller.reload({})
    assert api.post(protocol.request(), connection=connection).status == 401
    api.token = "another"
    assert api.ask("Hi", connection=connection).text == "OK"


def test_with_the_token_any_origin_and_host_will_do(api):
    assert api.ask("Hi", headers={"origin": "https://app.example", "host": "gw.example"}).text


def test_without_a_token_a_web_page_is_refused(sandbox, protocol):
    api = HttpApi(sandbox, protocol, NO_TOKEN).start()
    for host in ("localhost", "LOCALHOST:80", "127.0.0.1:8080", "[::1]", "[::1]:8080"):
        assert api.ask("Hi", headers={"host": host, "x-api-key": None}).text == "OK"
    served = len(api.provider.requests)
    origins = [{"origin": origin} for origin in ("https://page.example", "null", "")]
    hosts = ("page.example:8080", "localhost.example", "127.0.0.1.example", "")
    for headers in origins + [{"host": host} for host in hosts]:
        refused = api.post(protocol.request(), headers=headers)
        assert (refused.status, refused.headers["x-should-retry"]) == (403, "false"), headers
    assert len(api.provider.requests) == served


# ---- Listeners ----


def test_a_unix_socket_takes_any_host_and_is_removed_at_the_end(sandbox, protocol):
    api = HttpApi(sandbox, protocol, NO_TOKEN | {"http.listen": "unix:run/http.sock"}).start()
    assert api.ask("Hi", stream=True, headers={"host": "api.example"}).text == "OK"
    assert api.post(protocol.request(), headers={"origin": "null"}).status == 403
    api.controller.quit()
    assert not (api.controller.dir / "run/http.sock").exists()


def test_an_address_in_use_stops_the_start(sandbox, protocol):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        api = HttpApi(sandbox, protocol, {"http.listen": "%s:%d" % taken.getsockname()})
        done = run("-c", api.controller.config_path)
    assert done.returncode == 1 and "change http.listen" in done.stderr


def test_the_listener_is_back_after_the_server_worker_dies(sandbox, protocol, authority):
    api = with_tls(sandbox, protocol, authority).start()
    api.controller.kill_worker("server")
    assert api.ask("Hi").text == "OK"


@pytest.mark.parametrize("is_unix", [False, True], ids=["port", "socket"])
def test_a_sidecar_takes_any_model_name(sandbox, provider, protocol, is_unix):
    path = sandbox.dir / "http.sock"
    address = f"unix:{path}" if is_unix else sandbox.free_address()
    daemon = sandbox.daemon(provider, env={"TIGHTBEAM_HTTP_LISTEN": address}).start()
    with contextlib.closing(HttpClient(address, protocol, "anything")) as client:
        exchange = client.post(protocol.request(), model="whatever", stream=True)
        assert exchange.answer().text == "OK"
    assert provider.last.model == provider.dialect.model
    assert daemon.history(exchange.conversation).records()
    assert daemon.exchange(daemon.runtime()) == "OK\n"
    assert not is_unix or stat.S_IMODE(path.stat().st_mode) == 0o600


def test_tls_speaks_http_1_1_and_a_reload_renews_its_certificate(
    sandbox, protocol, authority, other_authority
):
    api = with_tls(sandbox, protocol, authority).start()
    api.tls.set_alpn_protocols(["h2", "http/1.1"])
    reply = api.provider.hold("Hel")
    exchange = api.stream(protocol.request("word " * 100_000))
    exchange.read_until("Hel")
    assert exchange.connection.selected_alpn_protocol() == "http/1.1"

    install(api, other_authority)
    with pytest.raises(ssl.SSLCertVerificationError):
        api.connect()
    api.controller.reload({})
    assert api.ask("Hi").text == "OK"
    reply.finish("lo")
    assert exchange.answer().text == "Hello"


def test_each_listener_has_its_own_certificate(sandbox, protocol, authority, other_authority):
    grpc = {"grpc.tls_cert": other_authority.cert, "grpc.tls_key": other_authority.key}
    api = with_tls(sandbox, protocol, authority, grpc).start()
    assert api.ask("Hi").text == "OK"
    assert api.controller.agent(token=api.token, ca=other_authority.ca).ask("Hi") == "OK"


def test_a_key_of_another_certificate_is_refused_at_a_reload(
    sandbox, protocol, authority, other_authority
):
    api = with_tls(sandbox, protocol, authority).start()
    shutil.copy(other_authority.key, api.controller.dir / "http.key")
    assert api.controller.command("-s", "reload").returncode != 0
    api.controller.log.expect("error master: .*http.tls_key: .* the key of another certificate")
    assert api.ask("Hi").text == "OK"


def test_over_tls_early_answers_endings_and_hang_ups_get_through(sandbox, protocol, authority):
    api = with_tls(sandbox, protocol, authority).start()
    connection = api.connect()
    connection.sendall(api.head(protocol.path(), 20 << 20, {"x-api-key": None}) + b" " * (20 << 20))
    assert api.response(connection).status == 401

    body = encoded(api, stream=True)
    connection = api.connect()
    connection.suppress_ragged_eofs = False
    connection.sendall(api.head(protocol.path(), len(body)).replace(b"/1.1", b"/1.0") + body)
    assert read_to_end(connection).endswith(api.provider.last.sent)

    reply = api.provider.hold("Hel")
    exchange = api.stream(protocol.request())
    exchange.read_until("Hel")
    exchange.close()
    reply.wait_hang_up()


# ---- Routes and models ----


@protocols("chat")
def test_any_other_route_gets_404_in_the_likely_shape(api):
    for path, headers, vendor in [
        ("/v1/files", {}, "openai"),
        ("/v1/files", {"anthropic-version": "2023-06-01"}, "anthropic"),
        ("/v1/messages/batches", {}, "anthropic"),
        ("/v1/responses/compact", {}, "openai"),
        ("/v1/chat/completions/../../files", {}, "openai"),
        ("/v1/models", {}, "openai"),
        ("/v1beta/models/main:embedContent", {}, "gemini"),
        ("/v1beta/models/:generateContent", {}, "gemini"),
        ("/v1beta/models/ma%00in:generateContent", {}, "gemini"),
        ("/v1beta/models/main%:generateContent", {}, "gemini"),
        ("/v1beta/files?key=private", {}, "gemini"),
    ]:
        refused = api.post(b"{}", path=path, headers=headers)
        assert (refused.status, shape(refused)) == (404, vendor), path
        assert b"private" not in refused.received
    assert api.get("/v1/chat/completions").status == 404
    assert not api.provider.requests


def test_only_the_protocols_own_query_and_headers_are_passed_on(api, protocol):
    api.provider.strict = False
    headers = {"Anthropic-Beta": "a", "anthropic-beta": "b,c", "cookie": "mine"}
    assert api.ask("Hi", path="/v1/messages?x=1&beta=true", headers=headers).text == "OK"
    assert api.provider.last.path == "/v1/messages?beta=true"
    assert api.provider.last.headers["anthropic-beta"] == "a,b,c"
    assert "cookie" not in api.provider.last.headers


@protocols("gemini")
def test_geminis_model_is_decoded_from_the_url(api):
    assert api.ask("Hi", path="/v1beta/models/m%61in%3AgenerateContent").text == "OK"


@every_protocol
def test_a_model_is_found_by_name_or_alias_and_the_list_follows_a_reload(api, protocol):
    refused = api.post(protocol.request(), model="big-1")
    assert (refused.status, shape(refused)) == (404, protocol.provider)
    assert "main" in refused.error()["message"]

    api.controller.reload({"models": [model("main", aliases=["big-*"]), model("other")]})
    assert api.ask("Hi", model="big-1").text == "OK"
    assert api.provider.last.model != "big-1"
    assert [each["id"] for each in api.get("/v1/models?limit=20").json()["data"]] == [
        "main", "other"
    ]


@every_protocol
def test_a_bad_body_gets_400_and_is_not_logged(api, protocol):
    good = encoded(api)
    deep = b'{"model":"main","x":' + b"[" * 100_000 + b"]" * 100_000 + b"}"
    for body in (b"", b"[]", good[:-1], good + b"}", good.replace(b"Hi", b"\xff"), deep):
        refused = api.post(body)
        assert (refused.status, shape(refused)) == (400, protocol.provider), body[:80]
    assert not api.provider.requests and api.conversations() == []
    assert api.ask("Hi").text == "OK"
