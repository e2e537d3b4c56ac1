"""The runtime's file tools: write_file destroys nothing, "~" is expanded, and images are read."""

import os
import pwd
import resource
import shlex
import stat
import subprocess
from contextlib import contextmanager

import pytest

from fakes.images import png
from harness import BINARY, every_provider
from harness.process import environment
from harness.real_runtime import (
    ALL_TOOLS, CONNECTED, bash, list_directory, read_file, run_calls, say, write_file, write_files,
)

OLD = "old\n" * 1000


@pytest.fixture
def call(daemon, provider):
    return lambda *calls: run_calls(daemon, provider, *calls)


@pytest.fixture
def work(sandbox):
    write_files(sandbox.dir / "work", {"file": OLD})
    return sandbox.dir / "work"


def wrote(path, content="x"):
    return (f"wrote {len(content)} bytes to {path}", False)


@contextmanager
def runtime_after(daemon, setup):
    """A runtime with no privileges, in a mount namespace that the command `setup` prepares."""
    unshare = ["unshare", "--map-root-user", "--mount"]
    if subprocess.run([*unshare, "true"], capture_output=True).returncode:
        pytest.skip("this user cannot make a mount namespace")
    write_files(daemon.dir, {"etc/agent/a.md": "Hi"})
    runtime = shlex.join(["setpriv", "--bounding-set=-all", str(BINARY), "--tools", ALL_TOOLS])
    command = [*unshare, "sh", "-ec", f"{setup}; exec {runtime}"]
    with subprocess.Popen(command, env=environment(daemon.env)) as process:
        try:
            daemon.log.wait(CONNECTED)
            yield
        finally:
            process.terminate()


@pytest.mark.parametrize("setup", ["true", "ln file link", "chmod 555 ."])
def test_the_old_file_survives_a_full_disk(daemon, call, work, setup):
    fill = "echo old >file; cat /dev/zero >filler 2>&- || true"
    mount = f"mount -t tmpfs -o size=64k none {work}"
    with runtime_after(daemon, f"{mount}; cd {work}; {fill}; {setup}"):
        before, failed, new, after, old = call(
            list_directory("."), write_file("file", "new" * 9000), write_file("new"),
            list_directory("."), read_file("file"),
        )
    assert failed == ("failed to write file: No space left on device", True) and new[1]
    assert (after, old) == (before, ("old\n", False))


@pytest.mark.parametrize("has_link", [False, True])
@pytest.mark.parametrize("size", [3000, 9000])
def test_the_old_file_survives_a_partial_write(sandbox, daemon, call, work, has_link, size):
    real = sandbox.real_runtime(daemon)
    if has_link:
        os.link(work / "file", sandbox.dir / "link")
    limits = resource.prlimit(real.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(real.pid, resource.RLIMIT_FSIZE, (size - 1000, limits[1]))
    results = call(write_file(work / "file", "n" * size))
    resource.prlimit(real.pid, resource.RLIMIT_FSIZE, limits)
    assert results == [(f"failed to write {work}/file: File too large", True)]
    assert os.listdir(work) == ["file"] and (work / "file").read_text() == OLD


def test_permissions_and_mounts(daemon, call, work):
    write_files(work, {"locked/file": OLD, "read-only": OLD, "mounted": ""})
    setup = f"cd {work}; chmod 555 locked; chmod 444 read-only; mount --bind file mounted"
    with runtime_after(daemon, setup):
        results = call(*map(write_file, ["locked/file", "mounted", "read-only", "locked/new"]))
    (work / "locked").chmod(0o755)
    assert results == [wrote("locked/file"), wrote("mounted")] + [
        (f"failed to write {path}: Permission denied", True) for path in ("read-only", "locked/new")
    ]
    assert [(work / name).read_text() for name in ("locked/file", "file", "read-only")] == [
        "x", "x", OLD
    ]
    assert sorted(os.listdir(work)) == ["file", "locked", "mounted", "read-only"]


def test_a_file_keeps_its_mode_owner_and_links(sandbox, daemon, call, work):
    sandbox.real_runtime(daemon)
    write_files(work, {"shared": OLD})
    os.link(work / "shared", work / "twin")
    if os.getuid() == 0:
        os.chown(work / "file", 1234, 5678)
    (work / "file").chmod(0o751)
    before = (work / "file").stat()
    links = {"link": "file", "dangling": "made/target", "loop": "loop"}
    for name, target in links.items():
        (work / name).symlink_to(target)
    paths = [work / name for name in ("link", "dangling", "shared", "n" * 255)]
    assert call(*map(write_file, paths)) == list(map(wrote, paths))
    assert call(write_file(work / "loop"))[0][1]
    after = (work / "file").stat()
    assert (after.st_mode, after.st_uid, after.st_gid) == (0o100751, before.st_uid, before.st_gid)
    assert {name: os.readlink(work / name) for name in links} == links
    assert [(work / name).read_text() for name in ("file", "made/target", "twin")] == ["x"] * 3


def test_a_file_keeps_its_extended_attributes(sandbox, daemon, call, work):
    try:
        os.setxattr(work / "file", "user.note", b"kept")
    except OSError:
        pytest.skip("this file system has no extended attributes")
    sandbox.real_runtime(daemon)
    assert call(write_file(work / "file"), read_file(work / "file"))[1] == ("x", False)
    assert os.getxattr(work / "file", "user.note") == b"kept"


def test_missing_directories_are_made_as_the_shell_makes_them(sandbox, daemon, call, work):
    sandbox.real_runtime(daemon)
    (work / "file").chmod(0o700)
    results = call(write_file(work / "a/b/c"), bash(f"mkdir {work}/dir; touch {work}/dir/file"),
                   write_file(f"{work}/new/../file"))
    assert not any(is_error for _, is_error in results) and (work / "a/b/c").read_text() == "x"
    modes = [stat.S_IMODE((work / name).stat().st_mode)
             for name in ("a/b", "a/b/c", "file", "dir", "dir/file")]
    assert modes[:3] == [*modes[3:], 0o700]


def test_a_tilde_is_the_home_directory(daemon, call, work):
    with runtime_after(daemon, f"cd {work}; export HOME={work}/home"):
        assert call(
            write_file("~/a/notes"), read_file("~/a/notes"), list_directory("~"),
            write_file("~$lock"), write_file("a~/~"), list_directory("."), read_file("~/none"),
            read_file("~root"),
        ) == [
            wrote("~/a/notes"), ("x", False), ("a", False), wrote("~$lock"), wrote("a~/~"),
            ("a~\nfile\nhome\n~$lock", False),
            ("failed to read ~/none: No such file or directory", True),
            ("failed to read ~root: " + (
                "Is a directory" if os.access(pwd.getpwnam("root").pw_dir, os.R_OK)
                else "Permission denied"
            ), True),
        ]
    assert (work / "home/a/notes").read_text() == "x"


@every_provider
def test_an_image_reaches_the_model(sandbox, daemon, provider, work):
    sandbox.real_runtime(daemon, "--max-output-chars", "100")
    write_files(work, {"shot.jpg": png(300, 200), "text.png": "GIF89a is a format"})
    provider.reply(read_file(work / "shot.jpg"), read_file(work / "text.png"))
    assert say(daemon) == "OK\n"
    dialogue = provider.last.dialogue
    assert [each for each in dialogue if each[0] == "image"] == [
        ("image", "image/png", png(300, 200))
    ]
    assert [each[2] for each in dialogue if each[0] == "result"][1] == "GIF89a is a format"


def test_images_that_would_not_fit_a_frame_get_an_error(sandbox, daemon, provider, work):
    sandbox.real_runtime(daemon)
    write_files(work, {"large": png(2500, 2500), "huge": png() + bytes(20 << 20)})
    provider.reply(*(read_file(work / name) for name in ("huge", "large", "large", "file")))
    assert say(daemon) == "OK\n"
    results = [each for each in daemon.history().records() if each.get("role") == "tool"]
    huge, first, second, text = (each["content"][0] for each in results)
    assert first["type"] == "image" and text["text"] == OLD
    assert all("make a smaller copy" in each["text"] for each in (huge, second))
