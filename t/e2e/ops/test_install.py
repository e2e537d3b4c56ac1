"""make install, dist and deb, with the binary under test. t/fresh/run installs them for real."""

import io
import re
import shutil
import subprocess
import tarfile
from pathlib import Path

import pytest

from harness import BINARY, ROOT, VERSION
from harness.process import Process, environment, run

UNIT = "lib/systemd/system/tightbeam.service"
CONF = "etc/tightbeam/tightbeam.conf"
PROVIDER = "etc/tightbeam/secrets/main/provider"


def needs(tool):
    return pytest.mark.skipif(not shutil.which(tool), reason=f"{tool} is not installed")


def call(*command, cwd=ROOT, env=None):
    return subprocess.run(
        command, cwd=cwd, env=environment(env), capture_output=True, text=True, timeout=120
    )


def output(*command, **options):
    done = call(*command, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def make(*arguments):
    """-o has it take the binary as it is."""
    return output("make", "-o", BINARY, "-o", "Makefile", f"BINARY={BINARY}", *arguments)


def files(directory):
    found = (path for path in directory.rglob("*") if not path.is_dir())
    return {str(path.relative_to(directory)) for path in found}


def test_an_installation_under_a_prefix_runs_a_turn(sandbox):
    make("install", f"PREFIX={sandbox.dir}")
    binary, conf = sandbox.dir / "bin/tightbeam", sandbox.dir / CONF
    address = sandbox.free_address()
    text = conf.read_text()
    assert text.count(f'"{sandbox.dir}/') == text.count('"/') == 2
    assert text.count("127.0.0.1:9090") == 1
    conf.write_text(text.replace("127.0.0.1:9090", address))
    master = Process(conf, binary=binary)
    try:
        master.log.wait("info master: ready")
        done = run("chat", "--controller", address, "installed", binary=binary)
        assert "installed" in done.stdout
    finally:
        assert master.close() == []
    assert "installed" in (sandbox.dir / "var/lib/tightbeam/conversation.ndjson").read_text()
    key = conf.parent / "signing-key.pem"
    made = key.read_bytes()
    make("install", f"PREFIX={sandbox.dir}")
    assert key.read_bytes() == made and (conf.parent / "signing-key.pub.pem").exists()
    version = run("version", binary=sandbox.dir / "bin/tightbeam-daemon").stdout
    assert version == f"tightbeam-daemon {VERSION}\n"


def test_the_configuration_outlives_installing_and_uninstalling(tmp_path):
    stage = tmp_path / "with space"
    make("install", f"DESTDIR={stage}")
    assert "ExecStart=/usr/local/bin/tightbeam " in (stage / "usr/local" / UNIT).read_text()
    (stage / CONF).write_text("mine")
    (stage / PROVIDER).write_text("openai")
    make("install", f"DESTDIR={stage}")
    make("uninstall", f"DESTDIR={stage}")
    assert files(stage) == {CONF, PROVIDER}
    assert [(stage / name).read_text() for name in (CONF, PROVIDER)] == ["mine", "openai"]

    (stage / CONF).unlink()
    make("install", f"DESTDIR={stage}")
    assert (stage / CONF).exists() and (stage / PROVIDER).read_text() == "openai"


@pytest.mark.parametrize("prefix", ["relative", "/with space", '/quo"te', ""])
def test_a_prefix_that_the_configuration_cannot_hold_is_refused(tmp_path, prefix):
    done = call("auto/install", f"{tmp_path}/", prefix, BINARY)
    assert done.returncode == 2 and "give a full path" in done.stderr
    assert files(tmp_path) == set()


@needs("systemd-analyze")
@needs("man")
def test_the_unit_verifies(tmp_path):
    make("install", f"DESTDIR={tmp_path}")
    prefix = tmp_path / "usr/local"
    unit = prefix / UNIT
    unit.write_text(unit.read_text().replace("=/usr/local/", f"={prefix}/"))
    done = call("systemd-analyze", "verify", unit, env={"MANPATH": f"{prefix}/share/man"})
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


def test_the_unit_waits_for_the_drain():
    drain = re.search(r"grpc.drain_timeout Pq (\d+)", (ROOT / "man/tightbeam.conf.5").read_text())
    unit = (ROOT / "deploy/systemd/tightbeam.service").read_text()
    assert f"\nTimeoutStopSec={int(drain[1]) + 30}\n" in unit


@needs("dpkg-shlibdeps")
def test_the_package_has_what_an_operator_needs(tmp_path):
    make("deb", f"DIST={tmp_path}")
    (package,) = tmp_path.glob(f"tightbeam_{VERSION}_*.deb")
    archive = subprocess.check_output(["dpkg-deb", "--fsys-tarfile", package])
    members = {each.name[2:]: each for each in tarfile.open(fileobj=io.BytesIO(archive))}
    pages = {f"usr/share/man/man{p.suffix[1:]}/{p.name}.gz" for p in (ROOT / "man").iterdir()}
    assert set(members) >= pages | {
        UNIT, "usr/bin/tightbeam", "usr/include/tightbeam/v1/tightbeam.proto",
        "usr/share/bash-completion/completions/tightbeam-daemon", "usr/share/tightbeam/make-user",
        "usr/share/tightbeam/make-signing-key",
    }
    assert not [name for name in members if name.endswith(".pem")]
    assert members["usr/bin/tightbeam-daemon"].linkname == "tightbeam"
    assert members["etc/tightbeam/secrets"].mode == 0o750
    assert {(each.uid, each.gid) for each in members.values()} == {(0, 0)}

    control = tmp_path / "control"
    output("dpkg-deb", "--control", package, control)
    assert files(control) == {"control", "conffiles", "md5sums", "postinst", "prerm", "postrm"}
    assert (control / "conffiles").read_text().split() == [f"/{PROVIDER}", f"/{CONF}"]
    depends = output("dpkg-deb", "--field", package, "Depends")
    assert "ca-certificates" in depends and "openssl" in depends
    if "libcurl" in output("objdump", "-p", BINARY):
        assert re.search(r"\blibcurl4\S* \(>= ", depends)


@needs("git")
@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is not a git clone")
def test_the_source_archive_depends_on_the_commit_alone(tmp_path):
    make("dist", f"DIST={tmp_path}")
    archive = tmp_path / f"tightbeam-{VERSION}.tar.gz"
    assert archive.read_bytes()[4:8] == bytes(4)  # gzip's time stamp.
    members = [each for each in tarfile.open(archive) if not each.isdir()]
    committed = output("git", "ls-tree", "-r", "--name-only", "HEAD").splitlines()
    assert {each.name for each in members} == {f"tightbeam-{VERSION}/{n}" for n in committed}
    assert {each.mtime for each in members} == {int(output("git", "log", "-1", "--format=%ct"))}


def completions(*words):
    script = """
        . deploy/completion/tightbeam.bash
        COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
        read -ra rule < <(complete -p "$1")
        "${rule[-2]}" "$1" "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"
        echo "${COMPREPLY[@]}"
    """
    return set(output("bash", "-c", script, "bash", *words).split())


def flags(usage):
    return set(re.findall(r"--[a-z][a-z-]+", usage))


def test_completion_offers_the_commands_and_flags_of_the_usage():
    usage = run("-h").stdout
    commands = set(re.findall(r"^ +tightbeam ([a-z]+)", usage, re.M))
    assert "chat" in commands and completions("tightbeam", "") == commands
    for command in commands:
        expected = flags(run(command, "-h").stdout) | {"--help"}
        assert completions("tightbeam", command, "--") == expected
    rest = re.sub(r"(?m)^ +tightbeam [a-z].*", "", usage)
    assert completions("tightbeam", "--") == flags(rest) | {"--help", "--version"}
    assert completions("tightbeam", "-s", "") == set(re.search(r"-s (\S+)", usage)[1].split("|"))
    assert completions("tightbeam", "--tools", "bash,r") == {"bash,read_file"}
    assert completions("tightbeam", "chat", "--image", "") == set()


def test_completion_offers_those_of_the_daemon():
    usage = run("-h", binary=Path(f"{BINARY}-daemon")).stdout
    lines = dict(re.findall(r"tightbeam-daemon ([a-z]+)(.*)", usage))
    assert "start" in lines and completions("tightbeam-daemon", "") == set(lines)
    for command, line in lines.items():
        assert completions("tightbeam-daemon", command, "--") == flags(line)
