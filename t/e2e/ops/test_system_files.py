"""Name look-ups and the system's roots, in an /etc and a network that are the test's own."""

import contextlib
import functools
import shutil
import socket
import subprocess
import threading

import pytest

from fakes.certificates import Authority
from fakes.collector import FakeCollector
from fakes.discord import FakeDiscord
from fakes.proxy import FakeProxy
from harness import BINARY
from harness.mcp_rig import Rig
from harness.outside_agents import loopback_only
from harness.process import Process
from harness.system_calls import inside

# Gives every name the address 127.0.0.1.
NSS_MODULE = """
#include <nss.h>
#include <sys/socket.h>
enum nss_status _nss_ours_gethostbyname4_r(const char *name, struct gaih_addrtuple **found) {
    static struct gaih_addrtuple loopback = {.family = AF_INET, .addr = {0x0100007f}};
    *found = &loopback;
    return NSS_STATUS_SUCCESS;
}
"""


@pytest.fixture
def network():
    with loopback_only():
        yield


@pytest.fixture
def etc(sandbox, monkeypatch):
    """The directory that the sandbox's masters and Jobs see as /etc."""
    directory, wrapper = sandbox.dir / "etc", sandbox.dir / "with-etc"
    directory.mkdir()
    (directory / "nsswitch.conf").write_text("hosts: files dns\n")
    (directory / "hosts").write_text("127.0.0.1 localhost\n")
    wrapper.write_text(
        f"#!/bin/sh\nexec unshare --mount sh -ec 'mount --bind {directory} /etc; exec \"$@\"' "
        f'sh {BINARY} "$@"\n')
    wrapper.chmod(0o755)
    for module in "instance", "sandbox":
        monkeypatch.setattr(f"harness.{module}.Process", functools.partial(Process, binary=wrapper))
    return directory


def put(path, text):
    """Replaces the file by rename."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_name("next").write_text(text)
    path.with_name("next").rename(path)
    return path


# ---- Roots: each of these installs one, and returns the environment. ----

def rhel(etc, pem):
    bundle = put(etc / "pki/ca-trust/extracted/pem/linked.pem", pem)
    (etc / "pki/tls/certs").mkdir(parents=True)
    (etc / "pki/tls/certs/ca-bundle.crt").symlink_to(bundle)


def plain_directory(etc, pem):
    put(etc / "ssl/certs/ours.pem", pem)


def hashed_links(directory, pem, elsewhere):
    directory.mkdir(parents=True)
    name = subprocess.check_output(["openssl", "x509", "-hash", "-noout"], input=pem, text=True)
    (directory / f"{name.strip()}.0").symlink_to(put(elsewhere / "share/ours.crt", pem))


def hashed_directory(etc, pem):
    hashed_links(etc / "ssl/certs", pem, etc.parent)


def cert_file(etc, pem):
    return {"SSL_CERT_FILE": str(put(etc.parent / "roots.pem", pem))}


def cert_dir(etc, pem):
    hashed_links(etc.parent / "roots", pem, etc.parent)
    return {"SSL_CERT_DIR": f"{etc.parent}/missing:{etc.parent}/roots"}


@pytest.mark.parametrize("install", [rhel, plain_directory, hashed_directory, cert_file, cert_dir])
def test_every_client_trusts_the_systems_roots(sandbox, etc, authority, install):
    env = install(etc, authority.ca.read_text()) or {}
    provider, discord = sandbox.provider(tls=authority), FakeDiscord(authority.server_context())
    with contextlib.closing(FakeCollector(authority.server_context())) as collector, \
            contextlib.closing(FakeProxy(provider.port, authority.server_context())) as proxy:
        controller = sandbox.chat_controller(
            sandbox.platform(discord), provider, {"tracing.otlp_url": collector.url})
        controller.env |= env
        assert controller.start().agent().ask("hi") == "OK"
        controller.wait_online()
        collector.wait_spans(1)

        rig = Rig(sandbox, provider, {}, a=sandbox.mcp("json", "work", tls=authority))
        rig.daemon.env |= env
        assert rig.start().offered() == ["local", "work"]

        tls = {"grpc.tls_cert": authority.cert, "grpc.tls_key": authority.key}
        external = sandbox.external_controller(provider, tls).start()
        sandbox.job(external, {"job.controller": f"https://{external.address}"},
                    env=env | {"HTTPS_PROXY": proxy.url})
        assert external.agent(ca=authority.ca).ask("hi") == "OK"
        assert proxy.tunnels == [f"127.0.0.1:{provider.port}"]


def test_a_root_is_trusted_only_once_it_is_installed(sandbox, etc, authority, landlock):
    controller = sandbox.controller(sandbox.provider(tls=authority))
    controller.start().log.allow("certificate")
    assert "certificate" in controller.agent().start("hi").error().message
    rhel(etc, authority.ca.read_text())
    assert controller.agent().ask("hi") == "OK"


def test_a_proxy_that_no_root_has_signed_is_refused(sandbox, etc, authority):
    provider, stranger = sandbox.provider(tls=authority), Authority(sandbox.dir / "stranger")
    env = cert_file(etc, authority.ca.read_text())
    with contextlib.closing(FakeProxy(provider.port, stranger.server_context())) as proxy:
        controller = sandbox.controller(provider, env=env | {"HTTPS_PROXY": proxy.url})
        controller.start().log.allow("certificate")
        assert "certificate" in controller.agent().start("hi").error().message
        assert proxy.tunnels == []


# ---- Names ----

@contextlib.contextmanager
def name_server(address):
    """Gives every name the address 127.0.0.1, and no IPv6 address."""
    def serve():
        while (received := server.recvfrom(512))[0]:
            query, client = received
            question = query[12:query.index(b"\0", 12) + 5]
            record = b"\xc0\x0c\0\1\0\1\0\0\0\0\0\4\x7f\0\0\1" * (question[-3] == 1)
            counts = bytes([0, 1, 0, bool(record), 0, 0, 0, 0])
            server.sendto(query[:2] + b"\x81\x80" + counts + question + record, client)

    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind((address, 53))
        thread = threading.Thread(target=serve)
        thread.start()
        try:
            yield
        finally:
            server.sendto(b"", (address, 53))
            thread.join()


def ask_at(controller, provider, host):
    controller.credentials().set("base-url", provider.base_url.replace("127.0.0.1", host))
    return controller.agent().ask("hi")


@pytest.mark.parametrize("is_link", [False, True])
def test_look_ups_follow_a_replaced_resolv_conf_and_hosts(sandbox, etc, provider, is_link):
    settings = sandbox.dir / "resolved/resolv.conf" if is_link else etc / "resolv.conf"
    if is_link:
        (etc / "resolv.conf").symlink_to(settings)
    controller = sandbox.controller(provider).start()
    for number in 2, 3:
        put(settings, f"nameserver 127.0.0.{number}\n")
        with name_server(f"127.0.0.{number}"):
            assert ask_at(controller, provider, f"host{number}.test") == "OK"
    put(etc / "hosts", "127.0.0.1 listed.test\n")
    assert ask_at(controller, provider, "listed.test") == "OK"


def test_a_module_of_nsswitch_is_used(sandbox, etc, provider):
    if b"libc.so.6" not in BINARY.read_bytes():
        pytest.skip("the static binary has no modules")
    module = sandbox.dir / "libnss_ours.so.2"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", module, "-xc", "-"], check=True, text=True,
                   input=NSS_MODULE)
    put(etc / "nsswitch.conf", "hosts: files [SUCCESS=return] ours # Not DNS.\n")
    controller = sandbox.external_controller(provider).start()
    sandbox.job(controller, env={"LD_LIBRARY_PATH": str(sandbox.dir)})
    assert ask_at(controller, provider, "only-the-module.test") == "OK"


def test_a_job_gets_no_more_of_etc_than_it_needs(sandbox, etc, provider, authority, landlock):
    hashed_directory(etc, authority.ca.read_text())
    controller = sandbox.controller(provider, {"models.0.secret_dir": "/etc/tightbeam/main"})
    for place in "tightbeam/main", "tightbeam/other", "ssl/certs/nested":
        shutil.copytree(controller.credentials().path, etc / place)
    assert controller.start().agent().ask("hi") == "OK"
    with inside(controller.job_pids()[0]) as process:
        assert process.opens("/etc/tightbeam/main/api-key")
        assert not process.opens("/etc/tightbeam/other/api-key")
        assert not process.opens("/etc/ssl/certs/nested/api-key")
        assert process.call("socket", socket.AF_UNIX, socket.SOCK_STREAM) < 0
