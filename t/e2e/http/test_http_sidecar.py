"""A sidecar serves the HTTP API at TIGHTBEAM_HTTP_LISTEN."""

import contextlib
import signal

import pytest

from harness.http_client import HttpClient


def client_of(address, protocol):
    return contextlib.closing(HttpClient(address, protocol, "any-token"))


@pytest.mark.parametrize("changes", [None, {"http.listen": "unix:other"}], ids=["built in", "file"])
def test_any_name_means_its_model_also_after_a_reload(sandbox, provider, protocol, changes):
    address = sandbox.free_address()
    daemon = sandbox.daemon(provider, changes, {"TIGHTBEAM_HTTP_LISTEN": address}).start()
    with client_of(address, protocol) as client:
        assert client.ask("one", model="vendor/any:1", conversation="c").text == "OK"
        daemon.master.signal(signal.SIGHUP)
        daemon.log.wait("info master: reloaded")
        assert client.ask("two", model="other", stream=True).text == "OK"

    assert b"other" not in provider.last.raw
    assert (daemon.dir / "var/log/tightbeam/conversations/c.ndjson").exists()
    assert daemon.exchange(daemon.runtime()) == "OK\n"


def test_a_unix_socket_is_like_its_own_and_goes_with_it(sandbox, provider, protocol):
    daemon = sandbox.daemon(provider)
    path = daemon.socket_path.with_name("http.sock")
    daemon.env["TIGHTBEAM_HTTP_LISTEN"] = f"unix:{path}"
    daemon.start()
    with client_of(f"unix:{path}", protocol) as client:
        assert client.ask().text == "OK"
    assert path.stat().st_mode == daemon.socket_path.stat().st_mode
    daemon.quit()
    assert not path.exists()


@pytest.mark.parametrize("address, remedy", [
    ("0.0.0.0:8080", "write 127.0.0.1:PORT or unix:PATH"),
    ("https://127.0.0.1:8080", "write 127.0.0.1:PORT or unix:PATH"),
    ("8080", "write HOST:PORT or unix:PATH"),
])
def test_a_bad_address_names_the_variable_and_a_remedy_without_a_file(sandbox, address, remedy):
    done = sandbox.daemon(env={"TIGHTBEAM_HTTP_LISTEN": address}).run("check")
    assert done.returncode == 1
    assert "TIGHTBEAM_HTTP_LISTEN" in done.stderr and remedy in done.stderr


def test_a_controller_ignores_the_variable(sandbox):
    controller = sandbox.controller(env={"TIGHTBEAM_HTTP_LISTEN": "not an address"})
    assert controller.command("-t").returncode == 0
