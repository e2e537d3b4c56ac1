"""Two instances never share a port, a socket, a pid file or a history directory."""

import fcntl

import pytest


def assert_refused(second, first, wording):
    master = second.launch()
    assert master.wait() != 0
    master.log.expect(f"error .*{wording}")
    master.log.allow("error master: |exited with status")
    assert not master.log.find("info master: ready")

    assert "hi" in first.agent().ask("hi")
    first.reload({})


@pytest.fixture
def first(sandbox):
    return sandbox.controller().start()


def test_a_port_in_use_is_refused(sandbox, first):
    second = sandbox.controller(changes={"grpc.listen": first.address})
    assert_refused(second, first, first.address)


def test_a_unix_socket_in_use_is_refused(sandbox):
    first = sandbox.controller(changes={"grpc.listen": "unix:grpc.sock"}).start()
    second = sandbox.controller(changes={"grpc.listen": first.address})
    assert_refused(second, first, "grpc.sock")


def test_a_history_directory_in_use_is_refused(sandbox, first):
    second = sandbox.controller(changes={"history.dir": first.dir / "log"})
    assert_refused(second, first, str(first.dir / "log"))


@pytest.mark.parametrize("is_replaced", [False, True])
def test_the_lock_outlasts_its_file(sandbox, first, is_replaced):
    path = first.dir / "log/.lock"
    path.unlink()
    if is_replaced:
        path.touch()
    second = sandbox.controller(changes={"history.dir": first.dir / "log"})
    assert_refused(second, first, "another instance is writing to")

    first.log.wait(r"info master: .*\.lock was deleted or replaced, and is locked again")
    assert "tightbeam.pid" in path.read_text()
    with path.open() as file, pytest.raises(BlockingIOError):
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)  # All that the first release does.


def test_a_pid_file_in_use_is_refused_and_left_alone(sandbox, first):
    pid_file = first.dir / "run/tightbeam.pid"
    assert_refused(sandbox.controller(changes={"pid_file": pid_file}), first, "tightbeam.pid")
    assert int(pid_file.read_text()) == first.master.pid
