"""What the real processes have given up. The unit test test_sandbox.c tries the filters."""

import contextlib
import os
import re
import shutil
import subprocess

import pytest

from fakes.script import HttpError
from harness import BINARY, every_provider, procfs
from harness.key_search import holders
from harness.mcp_rig import Rig


def status(pid, field):
    return int(re.search(rf"^{field}:\s+(\d+)", procfs.read(pid, "status").decode(), re.M)[1])


def test_the_server_log_and_query_workers_are_filtered_also_when_started_again(controller):
    inherited = status(controller.master.pid, "Seccomp_filters")
    for role in ("server", "log", "query"):
        for _ in range(2):
            pid = controller.worker_pid(role)
            assert (status(pid, "NoNewPrivs"), status(pid, "Seccomp_filters")) == (1, inherited + 1)
            controller.kill_worker(role)


def threads(pid):
    return os.listdir(f"/proc/{pid}/task")


def test_every_thread_of_a_busy_server_is_filtered(sandbox, provider, authority):
    tls = {"grpc.tls_cert": authority.cert, "grpc.tls_key": authority.key}
    controller = sandbox.external_controller(provider, tls).start()
    sandbox.job(controller, {"job.ca_file": authority.ca})
    replies = [provider.hold("Hel") for _ in range(40)]
    turns = [controller.agent(ca=authority.ca).start("hi", conversation=f"c{number}")
             for number in range(40)]
    assert [turn.next_delta() for turn in turns] == ["Hel"] * 40

    server = controller.worker_pid("server")
    ours = status(controller.master.pid, "Seccomp_filters") + 1
    seen = []
    for thread in threads(server):
        with contextlib.suppress(FileNotFoundError):  # The library's timer threads come and go.
            place = f"{server}/task/{thread}"
            seen.append((status(place, "Seccomp"), status(place, "Seccomp_filters")))
    assert len(seen) > 2 and set(seen) == {(2, ours)}

    for reply in replies:
        reply.finish("lo")
    assert [turn.text() for turn in turns] == ["Hello"] * 40


def test_only_a_process_with_a_grpc_connection_starts_the_library(sandbox):
    """The library has threads. Otherwise only the log worker has, if the disk is slow."""
    def with_threads(instance):
        return [title for pid, title in instance.master.family().items()
                if len(threads(pid)) > 1 and title != "tightbeam: log worker"]

    daemon = sandbox.daemon().start()
    assert daemon.exchange(daemon.runtime(), "hi") == "hi\n"
    assert len(daemon.master.family()) == 5 and with_threads(daemon) == []
    controller = sandbox.controller().start()
    assert controller.agent().ask("hi") == "hi"
    assert with_threads(controller) == ["tightbeam: server worker"]


def is_guarded(pid):
    """The files of an undumpable process belong to root, whoever runs it."""
    has_no_core = re.search(rb"Max core file size +0 +0 ", procfs.read(pid, "limits"))
    return bool(has_no_core) and os.stat(f"/proc/{pid}/mem").st_gid == 0


@pytest.fixture
def not_roots_group():
    """Root's own processes would show no difference."""
    group = os.getgid()
    os.setregid(group or 65534, group or 65534)
    yield
    os.setregid(group, group)


def unguarded(instance):
    return sorted(title for pid, title in instance.master.family().items() if not is_guarded(pid))


KEYLESS = ["tightbeam: launcher worker"]


@pytest.mark.parametrize("platform", ["discord"], indirect=True)
def test_a_controllers_holders_of_credentials_are_guarded(not_roots_group, chatting):
    chatting.agent().ask("hi")
    assert len(chatting.master.family()) == 7
    assert unguarded(chatting) == KEYLESS


def test_a_sidecars_are(not_roots_group, sandbox, provider):
    rig = Rig(sandbox, provider, a=sandbox.mcp("json", "work")).start()
    assert rig.offered() == ["local", "work"]
    assert unguarded(rig.daemon) == KEYLESS


def test_the_kubernetes_workers_are(not_roots_group, cluster):
    cluster.start()
    assert all(is_guarded(cluster.controller.worker_pid(role)) for role in ("watch", "launcher"))


@every_provider
@pytest.mark.parametrize("scheme", ["http", "https"])
def test_an_idle_job_holds_no_key(sandbox, provider, authority, scheme):
    if scheme == "https":
        provider = sandbox.provider(provider.name, tls=authority)
    controller = sandbox.controller(provider)
    controller.credentials().set("ca.crt", authority.ca.read_bytes())
    agent = controller.start().agent()
    # An allocator overwrites the start of what is freed.
    tail = provider.api_key[-16:]
    assert agent.ask("hi") == "OK"
    assert holders(controller, tail) == []
    provider.reply(HttpError(400, "no"))
    agent.start("again").error()
    assert holders(controller, tail) == []


def test_the_tls_key_reaches_only_the_server_which_needs_no_file(sandbox, authority):
    controller = sandbox.controller(changes={"grpc.tls_cert": "tls.crt", "grpc.tls_key": "tls.key"})
    shutil.copy(authority.cert, controller.dir / "tls.crt")
    shutil.copy(authority.key, controller.dir / "tls.key")
    controller.start()
    (controller.dir / "tls.key").write_text("half of a rotation")
    controller.kill_worker("server")
    assert "hi" in controller.agent(ca=authority.ca).ask("hi")
    master = controller.master.family()[controller.master.pid]
    line = authority.key.read_text().splitlines()[2]
    assert holders(controller, line) == [f"/memfd:identity (deleted) of {master}"]


def test_conversations_may_be_a_link_to_another_volume(sandbox):
    controller = sandbox.controller()
    link = controller.history("named").path.parent
    link.parent.mkdir(exist_ok=True)
    (controller.dir / "volume").mkdir()
    link.symlink_to(controller.dir / "volume")
    assert "hi" in controller.start().agent().ask("hi", conversation="named")
    assert (controller.dir / "volume/named.ndjson").exists()


@pytest.fixture
def confined(sandbox):
    controller = sandbox.controller().start()
    if "Landlock is not available" in controller.log.text:
        pytest.skip("this kernel has no Landlock")
    return controller


def test_a_link_out_of_the_history_is_named(confined):
    (confined.dir / "elsewhere").touch()
    confined.history().path.symlink_to(confined.dir / "elsewhere")
    turn = confined.agent().start("hi")
    confined.log.wait("error server: .*no link may lead out of history.dir")
    confined.log.expect("no link may lead out")
    turn.hang_up()


@pytest.mark.parametrize("change", ["removed", "made anew", "conversations linked"])
def test_a_replaced_history_directory_is_named_with_its_remedy(confined, change):
    controller = confined
    place = controller.history().path.parent
    if change == "conversations linked":
        place /= "conversations"
        (controller.dir / "volume").mkdir()
        place.symlink_to(controller.dir / "volume")
    else:
        shutil.rmtree(place)
    if change == "made anew":
        place.mkdir()
    error = controller.agent().start("hi", conversation="named").error()
    assert error.code == 507
    assert f"{place} was removed or replaced while in use; restart tightbeam" in error.message
    controller.log.expect("error server: .*removed or replaced")
    controller.quit()
    assert "hi" in controller.start().agent().ask("hi", conversation="named")


def test_the_binary_is_hardened():
    def read(*flags):
        return subprocess.check_output(["readelf", "-W", *flags, BINARY], text=True)

    headers = read("--program-headers", "--dynamic")
    assert re.search(r"FLAGS_1.* NOW PIE", headers) and "GNU_RELRO" in headers
    assert re.search(r"GNU_STACK.* RW ", headers) and " RWE " not in headers
    if "NEEDED" not in headers:
        return  # The static binary is stripped, and has the same objects.
    symbols = read("--dyn-syms")
    assert "__stack_chk_fail" in symbols
    assert "__vsnprintf_chk" in symbols or "__asan_init" in symbols
    compilers = re.findall(r"GNU C11 .*", read("--string-dump=.debug_str"))
    assert compilers, "the binary names no compiler; build it with gcc and -g"
    assert all("-fstack-clash-protection" in line for line in compilers)
