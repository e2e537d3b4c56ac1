"""tightbeam exec --isolate: what the command can read and write."""

import shlex
import shutil
import subprocess

import pytest

from harness import BINARY
from harness.checkout import Checkout
from harness.clients import ClientsRig
from harness.exec_rig import write_script
from harness.isolation import Shell, all_are, require_bubblewrap, script


@pytest.fixture
def shell(api, sandbox):
    require_bubblewrap()
    return Shell(api.controller, sandbox.dir)


def can_write(path):
    return f": >>{shlex.quote(str(path))}"


def can_move(path):
    path = shlex.quote(str(path))
    return f"mv {path} {path}.moved && mv {path}.moved {path}"


def check_refused(shell, complaint, *flags):
    done = shell.run("--isolate", *flags, "echo", "ran")
    assert (done.returncode, done.stdout) == (1, "") and complaint in done.stderr


def test_only_the_working_directory_keeps_what_is_written(shell, sandbox):
    (shell.home / ".netrc").write_text("secret")
    (sandbox.dir / "other").write_text("secret")
    (shell.cwd / "link").symlink_to(shell.home / ".netrc")
    shell.check_only_isolation_stops({
        "home": "cat ~/.netrc", "link": "cat link", "tmp": f"cat {sandbox.dir}/other",
    })
    writes = f"echo a >kept; echo b >~/lost; echo c >{sandbox.dir}/lost; cat ~/lost; mktemp >&2"
    done = shell.run("--isolate", "sh", "-ec", writes, env={"TMPDIR": str(sandbox.dir / "secrets")})
    assert (done.returncode, done.stdout) == (0, "b\n")
    assert (shell.cwd / "kept").exists() and not list(sandbox.dir.rglob("lost"))


def test_flags_share_and_hide_further_paths(shell):
    for name in "data", "notes":
        (shell.home / name).mkdir()
        (shell.home / name / "file").write_text("text")
    (shell.cwd / ".env").write_text("secret")
    probes = {
        "data": ": >>~/data/file", "read": "cat ~/notes/file", "write": ": >>~/notes/file",
        "env": "cat .env",
    }
    flags = "--share", "../data", "--share-read-only", shell.home / "notes", "--hide", ".env"
    states = shell.try_all(probes, "--isolate", *flags)
    assert states == ["data=open", "read=open", "write=shut", "env=shut"]
    check_refused(shell, "No such file or directory; check the path", "--share", "missing")
    done = shell.run("--hide", ".env", "echo", "ran")
    assert (done.returncode, done.stdout) == (2, "") and "without --isolate" in done.stderr


@pytest.mark.files_only
def test_what_must_stay_hidden_cannot_be_shared_or_worked_in(api, shell):
    api.ask("Hi")
    log, project = api.controller.dir / "log", shell.cwd
    for path in "/", shell.home, shell.home.parent, "/tmp", "/proc", "/run", log / "conversations":
        shell.cwd = path
        check_refused(shell, f"cannot share {path}, since ")
        shell.cwd = project
        check_refused(shell, f"cannot share {path}, since ", "--share-read-only", path)


@pytest.mark.files_only
def test_the_instances_files_in_the_working_directory_stay_in_place(api, shell):
    api.ask("Hi")
    shell.cwd = api.controller.dir
    shell.binary = shell.cwd / "tools/bin/tightbeam"
    shell.binary.parent.mkdir(parents=True)
    shutil.copy(BINARY, shell.binary)
    shell.check_only_isolation_stops({
        "configuration": can_write("tightbeam.conf"),
        "binary": "chmod u+w tools/bin/tightbeam",
        "history": can_write("log/new"),
        "hard-link": "ln tightbeam.conf copy && rm copy",
        "key-by-link": "ln -sf secrets/main/api-key key && cat key",
        **{f"move-{n}": can_move(path) for n, path in enumerate([
            "tightbeam.conf", "token", "secrets", "secrets/main", "log", "run", "tools",
            "tools/bin/tightbeam",
        ])},
    })
    probes = {"read": "cat tightbeam.conf", "beside": can_write("tools/new")}
    assert shell.try_all(probes, "--isolate") == all_are("open", probes)
    # Without a capability or a namespace of its own, it cannot undo a mount.
    probes = {"capability": "grep 'CapPrm.*[1-9]' /proc/self/status", "nested": "unshare -U true"}
    assert shell.try_all(probes, "--isolate") == all_are("shut", probes)


def test_every_secret_that_the_configuration_names_is_hidden(sandbox, authority):
    require_bubblewrap()
    changes = {"http.tls_cert": authority.cert, "http.tls_key": authority.key}
    controller = ClientsRig(sandbox, {"ci": {}, "web": {}}, changes).start().controller
    (controller.dir / "secrets/chat").mkdir()
    (controller.dir / "secrets/chat/bot-token").write_text("secret")
    channel = {"name": "chat", "type": "slack", "secret_dir": "secrets/chat"}
    controller.configure({"channels": [channel]})
    key = controller.dir / "secrets/main/api-key"
    key.symlink_to(key.rename(controller.dir / "real-key"))
    shell = Shell(controller, sandbox.dir)
    shell.cwd = controller.dir
    files = "tokens/ci", "tokens/web", "token", "secrets/chat/bot-token", "real-key", authority.key
    probes = {f"file-{n}": f"grep -q . {file}" for n, file in enumerate(files)}
    flags = "--client", "ci", "--isolate", "--share-read-only", authority.key.parent
    assert shell.try_all(probes, *flags) == all_are("shut", probes)
    assert shell.try_all(probes, "--client", "ci") == all_are("open", probes)


def test_a_link_that_the_command_could_replace_is_refused(api, shell):
    shell.cwd = api.controller.dir
    secrets = shell.cwd / "secrets"
    secrets.symlink_to(secrets.rename(shell.home / "secrets"))
    check_refused(shell, f"leads through the link {secrets}, which the command could replace")


def test_a_second_name_of_a_secret_is_pointed_out(api, shell):
    (shell.cwd / "copy").hardlink_to(api.controller.dir / "secrets/main/api-key")
    assert "api-key has another name (a hard link)" in shell.run("--isolate", "true").stderr


@pytest.mark.parametrize("name, state", [("token", "hidden"), ("tightbeam.conf", "read-only")])
def test_the_command_is_ended_if_a_file_loses_its_mount(api, shell, name, state):
    shell.cwd = api.controller.dir
    with shell.start("--isolate", "sh", "-c", "echo ready; exec cat") as process:
        assert process.stdout.readline() == "ready\n"
        shutil.copy(shell.cwd / name, shell.cwd / "new").rename(shell.cwd / name)
        complaint = f"{name} was replaced while the command ran, so it was no longer {state}"
        told = process.stderr.read()
        assert f"{complaint}, and the sandbox was ended" in told and "between runs" in told
        assert process.wait() == 1


@pytest.mark.skipif(not shutil.which("git"), reason="git is missing")
def test_a_repository_takes_commits_but_no_hook_or_setting(shell):
    subprocess.run(["git", "init", "-q", "--template=", shell.cwd], check=True)
    shell.check_only_isolation_stops({
        "hook": "mkdir -p .git/hooks && " + can_write(".git/hooks/pre-commit"),
        "setting": "git config core.pager cat",
        "move": can_move(".git"),
    })
    commit = "echo a >a && git add a && git -c user.name=A -c user.email=a@a.test commit -m A"
    assert shell.try_all({"commit": commit}, "--isolate") == ["commit=open"]
    redirect = "echo elsewhere >.git/commondir"
    states = shell.try_all({"redirect": redirect}, "--isolate", "--share-read-only", ".git")
    assert states == ["redirect=shut"]
    done = shell.run("--isolate", "sh", "-c", redirect)
    assert done.returncode == 1 and ".git/commondir was created while the command" in done.stderr


@pytest.mark.parametrize("is_inside", [True, False], ids=["in the clone", "above it"])
def test_auto_run_keeps_its_clone_safe(sandbox, is_inside):
    require_bubblewrap()
    checkout = Checkout(sandbox.dir)
    checkout.use(sandbox.provider("anthropic"))
    root = checkout.root
    (root / "src").mkdir()
    checkout.dir = root if is_inside else sandbox.dir
    probes = {
        "script": can_write(root / "auto/run"), "makefile": can_write(root / "Makefile"),
        "source": can_write(root / "src/new.c"), "binary": can_move(root / "objs/tightbeam"),
        "clone": can_move(root), "log": f"grep -q ready {shlex.quote(str(root))}/local/*.log",
        "key": f"grep -q . {shlex.quote(str(checkout.temp))}/*/secrets/anthropic/api-key",
    }
    for flags, state in (["--isolate"], "shut"), ([], "open"):
        done = checkout.run("--exec", *flags, "sh", "-c", script(probes))
        assert done.stdout.split() == all_are(state, probes), done.stderr


def test_an_agent_under_the_home_runs_with_its_interpreter_and_no_more(shell):
    prefix, package = shell.home / ".nvm/v1", shell.home / ".npm/node_modules"
    for directory in prefix / "lib", package / "agent", shell.home / ".local/bin":
        directory.mkdir(parents=True)
    write_script(prefix / "bin/runner", 'cat "${0%/*}/../lib/part"; exec sh "$@"')
    (prefix / "lib/part").write_text("library\n")
    (prefix / "login").write_text("secret\n")
    (package / "other").write_text("package\n")
    program = package / "agent/main"
    program.write_text(f'#!/usr/bin/env runner\ncat {package}/other {prefix}/login; : >>"$0"')
    program.chmod(0o755)
    (shell.home / ".local/bin/agent").symlink_to("../../.npm/node_modules/agent/main")
    env = {"PATH": f"{shell.home}/.local/bin:{prefix}/bin:/usr/bin:/bin"}
    done = shell.run("--isolate", "agent", env=env)
    assert done.stdout == "library\npackage\n" and "Read-only file system" in done.stderr

    # The command may have left this link in an earlier run.
    (shell.cwd / "tool").symlink_to(program)
    done = shell.run("--isolate", "./tool", env=env)
    assert done.returncode == 127 and "--share-read-only" in done.stderr
