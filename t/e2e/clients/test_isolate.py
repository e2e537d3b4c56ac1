"""tightbeam exec --isolate: the network, the processes and the terminal."""

import json
import os
import shlex
import signal
import socket

import pytest

from fakes.certificates import Authority
from harness.exec_rig import post_with_curl, write_script
from harness.http_api import HttpApi
from harness.isolation import PYTHON, Shell, main_probes, python, require_bubblewrap
from harness.terminal import CTRL_C, Terminal

CTRL_Z = "\x1a"


@pytest.fixture
def shell(api, sandbox):
    require_bubblewrap()
    return Shell(api.controller, sandbox.dir)


def test_the_key_the_log_the_processes_and_other_servers_are_out_of_reach(api, shell):
    api.ask("Hi")
    with socket.create_server(("127.0.0.1", 0)) as server:
        probes = main_probes(api.controller, server) | {
            "processes": f"grep -q tightbeam /proc/{api.controller.master.pid}/cmdline",
            "token": f"grep -q . {api.controller.dir}/token",
        }
        shell.check_only_isolation_stops(probes)
        shell.cwd = api.controller.dir
        shell.check_only_isolation_stops(probes)


@pytest.mark.parametrize("is_unix", [False, True])
@pytest.mark.parametrize("names", [None, "IP:127.0.0.1", "DNS:gateway.test"])
def test_the_api_is_reached_however_it_listens(sandbox, protocol, is_unix, names):
    require_bubblewrap()
    changes = {"http.listen": "unix:http.sock"} if is_unix else {}
    if names:
        authority = Authority(sandbox.dir / "ca", names)
        changes |= {"http.tls_cert": authority.cert, "http.tls_key": authority.key}
    api = HttpApi(sandbox, protocol, changes).start()
    api.provider.reply("long " * 200_000)
    done = Shell(api.controller, sandbox.dir).run("--isolate", *post_with_curl(protocol))
    assert protocol.read_whole(json.loads(done.stdout)).text == "long " * 200_000


def test_many_connections_at_once_are_all_served(shell):
    code = """
import http.client, os
address, key = os.environ["ANTHROPIC_BASE_URL"][7:], {"x-api-key": os.environ["OPENAI_API_KEY"]}
connections = [http.client.HTTPConnection(address) for _ in range(250)]
for connection in connections:
    connection.request("GET", "/v1/models", headers=key)
for connection in connections:
    print(connection.getresponse().status)
    connection.close()
"""
    assert shell.run("--isolate", PYTHON, "-c", code).stdout.split() == ["200"] * 250


def test_a_stopped_instance_is_reported_as_such(api, shell):
    script = 'echo ready; read _; curl -s "$OPENAI_BASE_URL/models"'
    with shell.start("--isolate", "sh", "-c", script) as process:
        assert process.stdout.readline() == "ready\n"
        api.controller.quit()
        assert "cannot reach the HTTP API" in process.communicate("\n")[0]


def test_no_unix_socket_is_reached_unless_the_flag_allows_it(shell):
    name = f"\0tightbeam-test-{os.getpid()}"
    with (
        socket.socket(socket.AF_UNIX) as by_path, socket.socket(socket.AF_UNIX) as abstract,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as datagrams,
    ):
        by_path.bind(str(shell.cwd / "stream"))
        abstract.bind(name)
        datagrams.bind(str(shell.cwd / "datagrams"))
        by_path.listen()
        abstract.listen()
        probes = {
            "path": python("socket.socket(socket.AF_UNIX).connect('stream')"),
            "abstract": python(f"socket.socket(socket.AF_UNIX).connect({name!r})"),
            "pair": python("socket.socketpair(type=socket.SOCK_DGRAM)[0].sendto(b'', 'datagrams')"),
        }
        shell.check_only_isolation_stops(probes)
        states = shell.try_all(probes, "--isolate", "--allow-unix-sockets")
        assert states == ["path=open", "abstract=shut", "pair=open"]
    assert shell.try_all({"pipe": python("socket.socketpair()")}, "--isolate") == ["pipe=open"]


def test_descriptors_and_variables_are_not_inherited(api, shell):
    with open(api.controller.dir / "token") as secret:
        probes = {
            "descriptor": python(f"os.fstat({secret.fileno()})"),
            "variable": "printenv GITHUB_TOKEN",
            "environ": "grep -q 'gh-secre[t]' /proc/$$/environ /proc/$PPID/environ",
            "shared-token": f'[ "$OPENAI_API_KEY" = {api.token} ]',
        }
        env = {"GITHUB_TOKEN": "gh-secret"}
        shell.check_only_isolation_stops(probes, env=env, pass_fds=[secret.fileno()])
    env = {"MY_A": "a", "LANG": "C", "XAI_API_KEY": "key"}
    flags = "--isolate", "--share-env", "MY_*", "--share-env", "XAI_API_KEY"
    assert shell.run(*flags, "printenv", *env, env=env).stdout == "a\nC\n"

    directory = os.open(shell.home, os.O_RDONLY)
    done = shell.run("--isolate", "echo", "ran", stdin=directory)
    os.close(directory)
    assert (done.returncode, done.stdout) == (1, "") and "is a directory" in done.stderr


@pytest.mark.parametrize("command, status", [
    (["sh", "-c", "exit 7"], 7),
    (["sh", "-c", "exit 143"], 143),
    (["sh", "-c", "kill -TERM $$"], -signal.SIGTERM),
    (["sh", "-c", "kill -KILL $$"], -signal.SIGKILL),
    (["sh", "-c", "trap '' USR1; kill -USR1 0; kill -TSTP 0; exit 3"], 3),
    (["sh", "-c", "sleep 1000 & exit 4"], 4),
    (["no-such-program"], 127),
    (["/etc/passwd"], 126),
])
def test_exec_ends_as_the_command_does(shell, command, status):
    assert shell.run("--isolate", *command, start_new_session=True).returncode == status


@pytest.mark.parametrize("name", ["HUP", "INT", "QUIT", "TERM", "USR1"])
def test_a_signal_reaches_the_command(shell, name):
    code = f"import signal as s; s.signal(s.SIG{name}, lambda *_: exit(9)); print(flush=1); input()"
    with shell.start("--isolate", PYTHON, "-c", code) as process:
        process.stdout.readline()
        process.send_signal(getattr(signal, f"SIG{name}"))
        assert process.wait() == 9


def at_terminal(shell, *command):
    return Terminal("env", "-C", shell.cwd, *command, env={"HOME": str(shell.home)})


def test_the_terminal_works(shell):
    script = """
        trap 'stty size' WINCH; trap 'echo interrupted; exit 5' INT
        stty size; read line </dev/tty; echo "got $line"
        while :; do sleep 0.02; done"""
    with at_terminal(shell, *shell.command("--isolate", "sh", "-c", script)) as terminal:
        terminal.expect("24 80\n")
        terminal.type("hello\r")
        terminal.expect("got hello\n")
        terminal.resize(30, 100)
        terminal.expect("30 100\n")
        terminal.type(CTRL_C)
        terminal.expect("interrupted\n")
        assert terminal.wait() == 5 and terminal.is_restored


def test_all_output_is_shown_before_the_end(shell):
    with at_terminal(shell, *shell.command("--isolate", "seq", "20000")) as terminal:
        assert terminal.wait() == 0
        assert terminal.shown.split() == [str(n + 1) for n in range(20000)]


def test_ctrl_z_suspends_the_job_and_fg_resumes_it(shell):
    command = shell.command("--isolate", "sh", "-c", 'echo ready; read line; echo "got $line"')
    script = f"{shlex.join(map(str, command))}; echo back; read _; fg >/dev/null"
    with at_terminal(shell, "bash", "--norc", "-mc", script) as terminal:
        terminal.expect("ready\n")
        terminal.type(CTRL_Z)
        terminal.expect("back\n")
        assert terminal.is_restored
        terminal.type("\rmore\r")
        terminal.expect("got more\n")
        assert terminal.wait() == 0


def test_the_command_cannot_type_into_the_users_shell(shell):
    typist = python("[fcntl.ioctl(0, termios.TIOCSTI, bytes([key])) for key in b'planted\\n']")

    def next_line(*flags):
        command = shlex.join(map(str, shell.command(*flags, "sh", "-c", typist)))
        script = f'{command}; echo over; read line; echo "read $line."; read _'
        with at_terminal(shell, "sh", "-c", script) as terminal:
            terminal.expect("over\n")
            terminal.type("typed\r")
            terminal.expect("read ")
            terminal.expect(".\n")
            return terminal.shown.partition("read ")[2].partition(".")[0]

    if next_line() != "planted":
        pytest.skip("this kernel has TIOCSTI turned off")
    assert next_line("--isolate") == "typed"


@pytest.mark.parametrize("place, complaint", [
    (None, "bwrap, which is not in PATH; install bubblewrap"),
    ("bin", "bwrap: no namespaces\ntightbeam: the sandbox did not start, so the command was not"),
    ("home/my project/bin", "which an isolated command could have written"),
])
def test_without_a_working_bubblewrap_the_command_is_not_run(api, sandbox, place, complaint):
    shell, directory = Shell(api.controller, sandbox.dir), sandbox.dir / (place or "empty")
    if place:
        write_script(directory / "bwrap", "echo bwrap: no namespaces >&2; exit 1")
    done = shell.run("--isolate", "/bin/echo", "ran", env={"PATH": str(directory)})
    assert (done.returncode, done.stdout) == (1, "") and complaint in done.stderr
