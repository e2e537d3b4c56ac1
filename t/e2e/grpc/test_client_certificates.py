"""grpc.tls_client_ca: agents must show a certificate."""

import contextlib
import shutil

import grpc
import pytest

from harness.agent import Agent
from harness.process import run


def require_certificates(controller, server, clients):
    shutil.copy(clients.ca, controller.dir / "clients.crt")
    controller.configure({
        "grpc.tls_cert": server.cert, "grpc.tls_key": server.key,
        "grpc.tls_client_ca": "clients.crt",
    })
    return controller


@pytest.fixture
def guarded(sandbox, authority, other_authority):
    """`authority` has signed its certificate, and `other_authority` those of its clients."""
    return require_certificates(sandbox.controller(), authority, other_authority).start()


@pytest.fixture
def chat(guarded, authority):
    def with_certificate_of(holder):
        flags = ["--cert-file", holder.cert, "--key-file", holder.key] if holder else []
        return run("chat", "--controller", guarded.address, "--ca-file", authority.ca, *flags, "hi")

    return with_certificate_of


def test_a_signed_certificate_is_admitted(guarded, chat, authority, other_authority):
    assert chat(other_authority).stdout == "hi\n"
    credentials = grpc.ssl_channel_credentials(
        authority.ca.read_bytes(), other_authority.key.read_bytes(),
        other_authority.cert.read_bytes())
    with contextlib.closing(Agent(guarded.address)) as agent:
        agent.channel = grpc.secure_channel(guarded.address, credentials)
        assert agent.ask("hi") == "hi"


def test_no_certificate_is_refused_by_name_but_health_needs_none(guarded, chat, authority):
    done = chat(None)
    assert done.returncode != 0
    assert "grpc.tls_client_ca" in done.stderr and "--cert-file" in done.stderr
    assert guarded.agent(ca=authority.ca).is_serving()
    assert guarded.history().lines() == []


def test_a_certificate_of_another_authority_fails_the_handshake(guarded, chat, authority):
    done = chat(authority)
    assert done.returncode != 0 and "unknown ca" in done.stderr
    assert guarded.history().lines() == []


def test_a_reload_changes_whose_certificates_count(guarded, chat, authority, other_authority):
    require_certificates(guarded, authority, authority).reload({})
    assert chat(authority).stdout == "hi\n"
    assert chat(other_authority).returncode != 0
    guarded.reload({"grpc.tls_client_ca": None})
    assert chat(None).stdout == "hi\n"


def test_the_runtime_shows_one_and_a_job_needs_none(sandbox, authority, other_authority):
    controller = require_certificates(sandbox.external_controller(), authority, other_authority)
    sandbox.job(controller.start(), {"job.ca_file": authority.ca})
    flags = ["--ca-file", authority.ca, "--cert-file", other_authority.cert,
             "--key-file", other_authority.key]
    sandbox.grpc_runtime(controller, *flags)
    assert run("chat", "--controller", controller.address, *flags, "hi").stdout == "hi\n"
    refused = run("--tools", "", "--controller", controller.address, *flags[:2],
                  env={"TIGHTBEAM_PREFIX": str(controller.dir)})
    assert refused.returncode == 1 and "--cert-file" in refused.stderr


def test_a_setting_that_would_guard_nothing_is_refused(sandbox, authority):
    controller = require_certificates(sandbox.controller(), authority, authority)
    for content in "", "no certificate":
        (controller.dir / "clients.crt").write_text(content)
        assert "clients.crt is not a list of certificates" in controller.command("-t").stderr
    controller.configure({"grpc.tls_cert": None, "grpc.tls_key": None})
    assert "grpc.tls_client_ca needs TLS" in controller.command("-t").stderr


def test_chat_names_a_wrong_pair_of_files(sandbox, authority, other_authority):
    start = ["chat", "--controller", sandbox.free_address(), "--cert-file", authority.cert]
    assert "go together" in run(*start, "hi").stderr
    done = run(*start, "--key-file", other_authority.key, "hi")
    assert "--key-file" in done.stderr and "the key of another certificate" in done.stderr
