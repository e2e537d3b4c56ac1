"""The limits on a process that holds a credential, tried from inside the running process. Each is
first tried from a process with no sandbox, where it must work."""

import contextlib
import errno
import functools
import os
import socket
import struct
import subprocess
from concurrent.futures import ProcessPoolExecutor

import pytest

from fakes.collector import FakeCollector
from fakes.discord import FakeDiscord
from harness import BINARY
from harness.mcp_rig import Rig
from harness.process import Process
from harness.system_calls import inside

pytestmark = pytest.mark.usefixtures("landlock")

CLONE_SIGHAND, PTRACE_CONT, STATUS = 0x800, 7, 4


def is_sanitized():
    return b"__asan_init" in BINARY.read_bytes()


@pytest.fixture
def free():
    """The pid of a process with no sandbox."""
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as process:
        yield process.pid


def llm_job(sandbox, provider):
    controller = sandbox.controller(provider).start()
    assert controller.agent().ask("hi") == "OK"
    return controller, controller.job_pids()[0], controller.credentials().path / "api-key"


def external_job(sandbox, provider):
    controller = sandbox.external_controller(provider).start()
    job = sandbox.job(controller)
    assert controller.agent().ask("hi") == "OK"
    return controller, job.pid, controller.credentials().path / "api-key"


def channel_job(sandbox, provider):
    controller = sandbox.chat_controller(sandbox.platform(FakeDiscord()), provider).start()
    controller.wait_online()
    own = controller.credentials("chat").path / "bot-token"
    return controller, controller.channel_job_pids()[0], own


def mcp_worker(sandbox, provider):
    rig = Rig(sandbox, provider, {}, a=sandbox.mcp("json", "work")).start()
    assert rig.offered() == ["local", "work"]
    return rig.daemon, rig.daemon.worker_pid("mcp"), rig.dirs["a"].path / "url"


def trace_worker(sandbox, provider):
    with contextlib.closing(FakeCollector()) as collector:
        tracing = {"tracing.otlp_url": collector.url, "tracing.headers_file": "headers"}
        controller = sandbox.controller(provider, tracing)
        (controller.dir / "headers").write_text("Authorization: Bearer 0123456789abcdef\n")
        assert controller.start().agent().ask("hi") == "OK"
        collector.wait_spans(1)
    return controller, controller.worker_pid("trace"), controller.dir / "headers"


def deeds(process, directory, own, other):
    """Whether each deed works. `other` is the pid of another process."""
    def reaches_kernel(error, *call):
        """The call is given an argument that only the kernel itself refuses."""
        return process.call(*call) == -error

    (directory / "spare").touch()
    done = {
        "write its own file": process.opens(own, os.O_WRONLY),
        "make a file": process.opens(own.with_name("new"), os.O_RDONLY | os.O_CREAT),
        "empty a file": process.opens(directory / "spare", os.O_RDONLY | os.O_TRUNC),
        "change a mode": process.call("chmod", directory / "spare", 0o600) == 0,
        "rename": process.call("rename", directory / "spare", directory / "spare") == 0,
        "remove a file": process.call("unlink", directory / "spare") == 0,
        "make a directory": reaches_kernel(errno.EEXIST, "mkdir", directory, 0o700),
        "run a program": reaches_kernel(errno.ENOENT, "execve", directory / "missing"),
        "fork": reaches_kernel(errno.EINVAL, "clone", CLONE_SIGHAND),
        "signal": process.call("kill", other, 0) == 0,
        "get a handle on a process": process.call("pidfd_open", other) >= 0,
        "read memory by a call": process.call("process_vm_readv", other) == 0,
        "read memory as a file": process.opens(f"/proc/{other}/mem"),
    }
    if not is_sanitized():  # Its leak check traces the process itself, and reads /proc.
        done["read an environment"] = process.opens(f"/proc/{other}/environ")
        done["trace"] = reaches_kernel(errno.ESRCH, "ptrace", PTRACE_CONT, other)
    own.with_name("new").unlink(missing_ok=True)
    return done


@pytest.mark.parametrize("start", [llm_job, external_job, channel_job, mcp_worker, trace_worker])
def test_it_reads_its_own_credential_and_can_do_nothing_else(
    sandbox, provider, free, start
):
    instance, pid, own = start(sandbox, provider)
    sibling = own.parent.parent / "other-key" if start is not mcp_worker else instance.dir / "key"
    sibling.write_text("another's key")
    history = instance.dir / instance.settings["history"]["dir"]
    closed = [sibling, instance.config_path, history, "/etc/passwd", "/etc",
              *(path for path in instance.dir.rglob("*")
                if path.is_file() and not path.is_symlink() and own.parent not in path.parents)]
    with inside(free) as process:
        assert all(process.opens(path) for path in closed if os.path.exists(path))
        assert all(deeds(process, sandbox.dir, own, free).values())
    threads = [int(thread) for thread in os.listdir(f"/proc/{pid}/task")]
    assert len(threads) > 1 or start is not external_job  # Those of gRPC's library.
    for thread in threads:
        with contextlib.suppress(ProcessLookupError), inside(thread) as process:
            assert process.opens(own) and process.opens("/etc/hosts")
            assert [path for path in closed if process.opens(path)] == []
            done = deeds(process, sandbox.dir, own, free)
            assert [deed for deed, works in done.items() if works] == []


def reads_and_signals(pid, other):
    with inside(pid) as process:
        return process.opens("/etc/passwd"), process.call("kill", other, 0) == 0


def test_a_job_in_a_pod_is_confined_too(cluster, free):
    cluster.start()
    assert cluster.controller.agent().ask("hi") == "OK"
    [job] = [each for each in cluster.containers if each.log.find("llm-job: ready")]
    # The fake node waits for the Job in this process, and would take its stops for an exit.
    with ProcessPoolExecutor(1) as tracer:
        assert tracer.submit(reads_and_signals, free, free).result() == (True, True)
        assert tracer.submit(reads_and_signals, job.pid, free).result() == (False, False)


@pytest.mark.parametrize("is_there_first", [True, False])
def test_a_directory_inside_a_jobs_own_is_not_its_own(sandbox, provider, is_there_first):
    controller = sandbox.controller(provider)
    agent = controller.start().agent()
    if not is_there_first:
        assert agent.ask("hi") == "OK"
    inner = controller.credentials("main/inner")
    inner.point_at(provider)
    assert agent.ask("hi") == "OK"
    with inside(controller.job_pids()[-1]) as process:
        assert process.opens(controller.credentials().path / "api-key")
        assert not process.opens(inner.path / "api-key")


def test_a_link_gives_only_the_file_that_it_leads_to(sandbox, provider):
    controller = sandbox.controller(provider)
    vault, key = controller.credentials("vault"), controller.credentials().path / "api-key"
    vault.set("other", "another's key")
    key.symlink_to(key.rename(vault.path / "key"))
    assert controller.start().agent().ask("hi") == "OK"
    with inside(controller.job_pids()[0]) as process:
        assert process.opens(key) and not process.opens(vault.path / "other")


def ask_for_status(process, controller, name):
    def address(path):
        return struct.pack("H", socket.AF_UNIX) + path

    fd = process.call("socket", socket.AF_UNIX, socket.SOCK_STREAM)
    own = address(b"\0" + name)
    process.call("bind", fd, own, len(own))
    master = address(bytes(controller.dir / "run/tightbeam.pid.ctl"))
    assert process.call("connect", fd, master, len(master)) == 0
    assert process.call("write", fd, struct.pack("IIQ", 0, STATUS, 0), 16) == 16
    answer = process.read(fd)
    process.call("close", fd)
    return answer


def test_a_job_that_needs_unix_sockets_cannot_command_the_master(sandbox, provider, free):
    address = f"unix:{sandbox.dir}/grpc.sock"
    controller = sandbox.external_controller(provider, {"grpc.listen": address}).start()
    job = sandbox.job(controller)
    assert controller.agent().ask("hi") == "OK"
    with inside(free) as process:
        assert b'{"' in ask_for_status(process, controller, os.urandom(40))
    with inside(job.pid) as process:
        for size in 13, 25, 40:
            assert b"no command from a Job" in ask_for_status(process, controller, os.urandom(size))


# Runs the binary on a kernel where one of Landlock's calls does nothing, and gives that errno.
WITHOUT_CALL = """
#include <errno.h>
#include <seccomp.h>
#include <unistd.h>
int main(int argc, char **argv) {
    scmp_filter_ctx filter = seccomp_init(SCMP_ACT_ALLOW);
    seccomp_rule_add(filter, SCMP_ACT_ERRNO(%s), SCMP_SYS(%s), 0);
    return seccomp_load(filter) || execv("%s", argv);
}
"""


@pytest.mark.parametrize("call, error, warning", [
    ("landlock_create_ruleset", "ENOSYS", "Landlock is not available"),
    ("landlock_add_rule", "0", "Landlock would refuse .*; move the file"),
])
def test_a_job_works_and_warns_where_landlock_does_not(
    sandbox, provider, monkeypatch, free, call, error, warning
):
    controller = sandbox.external_controller(provider).start()
    wrapper = sandbox.dir / "wrapper"
    subprocess.run(["cc", "-o", wrapper, "-xc", "-", "-lseccomp"], check=True, text=True,
                   input=WITHOUT_CALL % (error, call, BINARY))
    monkeypatch.setattr("harness.sandbox.Process", functools.partial(Process, binary=wrapper))
    job = sandbox.job(controller)
    assert controller.agent().ask("hi") == "OK"
    job.log.wait(f"warn llm-job: {warning}")
    assert reads_and_signals(job.pid, free) == (True, False)
