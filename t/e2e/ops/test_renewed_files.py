"""Certificates and tokens that are renewed on disk, with no command after it."""

import os
import shutil
import socket
import ssl

import grpc
import pytest

from fakes.certificates import Authority
from harness.clients import ClientsRig
from harness.console import Console
from harness.process import run

RENEWED = "info master: the renewed certificates or tokens are in use"
LISTENERS = "grpc", "http"


def mount(directory, files):
    """Writes the files as the kubelet writes a Secret: one rename changes them all."""
    version = directory / f"..{len(list(directory.glob('..*')))}"
    version.mkdir(parents=True)
    for name, source in files.items():
        shutil.copy(source, version / name)
        if not (directory / name).is_symlink():
            (directory / name).symlink_to(f"..data/{name}")
    (directory / "..next").symlink_to(version.name)
    (directory / "..next").rename(directory / "..data")


def pair(authority):
    return {"tls.crt": authority.cert, "tls.key": authority.key}


def shown_certificate(controller, listener):
    host, port = controller.settings[listener]["listen"].split(":")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    with context.wrap_socket(socket.create_connection((host, int(port)))) as connection:
        return ssl.DER_cert_to_PEM_cert(connection.getpeercert(binary_form=True))


def is_admitted(agent):
    try:
        agent.models()
    except grpc.RpcError as error:
        assert error.code() in (grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.UNAVAILABLE)
        return False
    return True


@pytest.fixture
def newer(tmp_path):
    return Authority(tmp_path / "newer")


def test_a_bad_pair_keeps_the_old_one_and_holds_up_no_other(sandbox, provider, authority, newer):
    controller = sandbox.controller(provider, {"http.listen": sandbox.free_address()} | {
        f"{each}.tls_{kind}": f"{each}/tls.{suffix}"
        for each in LISTENERS for kind, suffix in (("cert", "crt"), ("key", "key"))
    })
    for each in LISTENERS:
        mount(controller.dir / each, pair(authority))
    log = controller.start().log
    agent, reply = controller.agent(ca=authority.ca), provider.hold("Hel")
    turn = agent.start("Hi")
    assert turn.next_delta() == "Hel"

    mount(controller.dir / "grpc", pair(newer) | {"tls.key": authority.key})
    mount(controller.dir / "http", pair(newer))
    log.wait("warn master: grpc.tls_key: .* another certificate.*previous certificate is still in")
    log.wait(RENEWED)
    assert shown_certificate(controller, "grpc") == authority.cert.read_text()
    assert shown_certificate(controller, "http") == newer.cert.read_text()

    mount(controller.dir / "grpc", pair(newer))
    (controller.dir / "http/tls.crt").write_text(authority.cert.read_text()[:300])
    log.wait("warn master: http.tls_cert: .*previous certificate is still in use")
    log.wait(RENEWED, count=2)
    for each in LISTENERS:
        assert shown_certificate(controller, each) == newer.cert.read_text()
    reply.finish("lo")
    assert turn.text() == "Hello"
    assert agent.ask("On the old connection") == "OK"
    assert len(log.find("warn master")) == 2


def test_a_new_client_ca_counts_for_new_connections(sandbox, authority, newer):
    controller = sandbox.controller(changes={
        "grpc.tls_cert": authority.cert, "grpc.tls_key": authority.key,
        "grpc.tls_client_ca": "clients.crt",
    })
    shutil.copy(authority.ca, controller.dir / "clients.crt")
    controller.start()

    def chat(signer):
        return run(
            "chat", "--controller", controller.address, "--ca-file", authority.ca,
            "--cert-file", signer.cert, "--key-file", signer.key, "Hi",
        ).returncode

    assert chat(authority) == 0
    shutil.copy(newer.ca, controller.dir / "clients.crt")
    controller.log.wait(RENEWED)
    assert (chat(newer), chat(authority)) == (0, 1)


def test_each_token_is_renewed_by_itself_and_the_configuration_is_not_read(sandbox):
    names = "default", "renewed", "emptied", "removed", "copier", "peeker", "left", "right"
    rig = ClientsRig(sandbox, {name: {} for name in names})
    controller, tokens = rig.controller, rig.controller.dir / "tokens"
    console = Console(sandbox, controller)
    log, old = rig.start().controller.log, dict(rig.tokens)
    session, (turn, reply) = console.sign_in(), rig.held_turn("renewed", "open")

    controller.configure({"clients": []})
    console.write_new_token()
    rig.tokens |= {
        "default": "a-newer-shared-token", "renewed": "a-newer-own-token",
        "left": old["right"], "right": old["left"],
    }
    (controller.dir / "token").write_text(rig.tokens["default"])
    for name in "renewed", "left", "right":
        (tokens / name).write_text(f"\ufeff{rig.tokens[name]}\r\n")
    (tokens / "emptied").write_text("\n")
    (tokens / "removed").unlink()
    (tokens / "copier").write_text(old["emptied"])
    log.wait(RENEWED)

    assert console.status() and console.send("GET", "/api/status", secret=session).status == 401
    for name in names:
        assert rig.agent(name).ask("Hi", conversation=name) == "OK"
        assert rig.history(name, name).texts() == ["Hi", "OK"]
        assert rig.http(name).get("/v1/models").status == 200
    for name in "default", "renewed":
        assert not is_admitted(controller.agent(token=old[name]))
    reply.finish(" far")
    assert turn.text() == "So far"
    warned = log.find(r"warn master: .*?tokens/(\w+).*previous token is still in use")
    assert sorted(each[1] for each in warned) == ["copier", "emptied", "removed"]

    (tokens / "peeker").write_text(console.token)
    log.wait("warn master: .*tokens/peeker now has the token of another client or of the console")
    assert not is_admitted(controller.agent(token=console.token))
    assert is_admitted(rig.agent("peeker"))
    assert not any(token in log.text for token in [*rig.tokens.values(), console.token])


def test_a_token_file_that_becomes_a_pipe_stops_nothing(sandbox):
    rig = ClientsRig(sandbox, {"piped": {}, "other": {}}).start()
    tokens = rig.controller.dir / "tokens"
    (tokens / "piped").unlink()
    os.mkfifo(tokens / "piped")
    rig.tokens["other"] = "a-newer-own-token"
    (tokens / "other").write_text(rig.tokens["other"])
    rig.controller.log.wait(RENEWED)
    assert is_admitted(rig.agent("piped")) and is_admitted(rig.agent("other"))
