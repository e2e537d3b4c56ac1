"""Who may call: the bearer token, TLS, and the unix socket."""

import shutil
import subprocess
import socket

import grpc
import pytest

TOKEN = "an-agents-token-0123456789"


@pytest.fixture
def guarded(sandbox):
    controller = sandbox.controller(changes={"grpc.token_file": "token"})
    (controller.dir / "token").write_text(TOKEN + "\n")
    return controller.start()


def install(authority, controller):
    shutil.copy(authority.cert, controller.dir / "tls.crt")
    shutil.copy(authority.key, controller.dir / "tls.key")
    controller.configure({"grpc.tls_cert": "tls.crt", "grpc.tls_key": "tls.key"})
    return controller


def test_the_right_token_is_admitted_and_the_job_needs_none(guarded):
    agent = guarded.agent(token=TOKEN)
    assert "hi" in agent.ask("hi")
    assert len(agent.models()) == 1
    assert TOKEN not in guarded.log.text


def test_any_other_token_is_refused(guarded):
    for token in (None, "x", TOKEN[:-1], TOKEN + "0", TOKEN.upper()):
        agent = guarded.agent(token=token)
        assert agent.start("hi").status().code() == grpc.StatusCode.UNAUTHENTICATED
        with pytest.raises(grpc.RpcError) as caught:
            agent.models()
        assert caught.value.code() == grpc.StatusCode.UNAUTHENTICATED
    assert guarded.history().lines() == []


def test_health_needs_no_token(guarded):
    assert guarded.agent().is_serving()


def test_a_reload_rotates_the_token(guarded):
    old = guarded.agent(token=TOKEN)
    old.ask("hi")
    (guarded.dir / "token").write_text("a-newer-token-0123456789")
    guarded.reload({})
    assert old.start("hi").status().code() == grpc.StatusCode.UNAUTHENTICATED
    assert "hi" in guarded.agent(token="a-newer-token-0123456789").ask("hi")


def test_an_emptied_token_file_does_not_open_the_door(guarded):
    (guarded.dir / "token").write_text("\n")
    assert guarded.command("-s", "reload").returncode != 0
    guarded.log.expect("error master: .*token")
    assert guarded.agent().start("hi").status().code() == grpc.StatusCode.UNAUTHENTICATED


def test_a_tls_listener_serves_only_tls(sandbox, authority):
    controller = install(authority, sandbox.controller()).start()
    assert "hi" in controller.agent(ca=authority.ca).ask("hi")
    assert controller.agent().start("plain").status().code() == grpc.StatusCode.UNAVAILABLE


def test_a_reload_rotates_the_certificate(sandbox, authority, other_authority):
    controller = install(authority, sandbox.controller()).start()
    connected = controller.agent(ca=authority.ca)
    connected.ask("before")
    install(other_authority, controller).reload({})
    assert "new" in controller.agent(ca=other_authority.ca).ask("new")
    assert "after" in connected.ask("after")


def test_the_whole_chain_is_served(sandbox, authority, other_authority):
    controller = install(authority, sandbox.controller())
    chain = authority.cert.read_text() + other_authority.ca.read_text()
    (controller.dir / "tls.crt").write_text(chain)
    command = ["openssl", "s_client", "-showcerts", "-connect", controller.start().address]
    shown = subprocess.run(command, input=b"", capture_output=True).stdout
    assert other_authority.ca.read_bytes() in shown


def test_a_key_of_another_certificate_is_refused(sandbox, authority, other_authority):
    controller = install(authority, sandbox.controller())
    shutil.copy(other_authority.key, controller.dir / "tls.key")
    done = controller.command("-t")
    assert done.returncode != 0 and "tls.key holds the key of another certificate" in done.stderr


@pytest.mark.parametrize("name, absent", [("tls.crt", "no certificate"), ("tls.key", "no key")])
def test_the_check_names_why_a_tls_file_cannot_be_used(sandbox, authority, name, absent):
    controller = install(authority, sandbox.controller())
    path = controller.dir / name
    text = path.read_text()
    for content, cause in (text.encode("utf-16"), "NUL bytes, as UTF-16"), (b"", absent):
        path.write_bytes(content)
        assert f"{path} holds {cause}" in controller.command("-t").stderr
    path.unlink()
    assert f"cannot read {path}: No such file" in controller.command("-t").stderr


def test_the_check_names_a_certificate_that_is_too_weak(sandbox, authority):
    controller = install(authority, sandbox.controller())
    subprocess.run(
        ["openssl", "req", "-x509", "-newkey", "rsa:512", "-nodes", "-subj", "/CN=weak",
         "-keyout", "tls.key", "-out", "tls.crt"],
        cwd=controller.dir, check=True, capture_output=True,
    )
    assert "OpenSSL refuses (ee key too small)" in controller.command("-t").stderr


def test_turning_tls_on_needs_a_restart(controller, authority):
    done = install(authority, controller).command("-s", "reload")
    assert done.returncode != 0 and "restart" in done.stderr
    controller.log.expect("error master: .*tls")


@pytest.mark.parametrize("ca_from", ["environment", "file"])
def test_an_external_job_trusts_a_private_ca(sandbox, authority, ca_from):
    controller = install(authority, sandbox.external_controller()).start()
    if ca_from == "file":
        sandbox.job(controller, {"job.ca_file": authority.ca})
    else:
        sandbox.job(controller, env={"TIGHTBEAM_CONTROLLER_CA": authority.ca.read_text()})
    assert "hi" in controller.agent(ca=authority.ca).ask("hi")


def test_a_unix_listener_serves_and_is_bound_again_after_a_crash(sandbox):
    controller = sandbox.controller(changes={"grpc.listen": "unix:grpc.sock"}).start()
    assert "one" in controller.agent().ask("one")
    controller.kill_worker("server")
    assert "two" in controller.agent().ask("two")


def test_a_client_that_speaks_no_grpc_harms_nobody(controller, agent):
    host, port = controller.address.split(":")
    with socket.create_connection((host, int(port))) as stranger:
        stranger.sendall(b"GET / HTTP/1.1\r\nHost: tightbeam\r\n\r\n")
        assert agent.ask("hi") == "OK"
