"""The command line, and what is said of a bad configuration file."""

import re

import pytest

from harness.process import run
from harness.sandbox import model


def test_version():
    done = run("-v")
    assert done.returncode == 0
    assert re.fullmatch(r"tightbeam \d+\.\d+\.\d+\S*\n", done.stdout)


def test_help_names_every_option():
    done = run("-h")
    assert done.returncode == 0
    for word in ("-c", "-t", "-s", "-v", "reload", "quit", "stop", "chat"):
        assert word in done.stdout


@pytest.mark.parametrize("args", [["-x"], ["-c"], ["-s"], ["frobnicate"]], ids=" ".join)
def test_a_bad_command_line_is_refused(args):
    done = run(*args)
    assert done.returncode != 0
    assert done.stderr and not done.stdout


def test_an_unknown_signal_name_is_refused_with_the_known_ones(controller):
    done = controller.command("-s", "restart")
    assert done.returncode != 0 and "reload" in done.stderr


def test_checking_a_file_starts_nothing_and_writes_nothing(sandbox):
    controller = sandbox.controller(changes={"channels": []})
    before = set(controller.dir.rglob("*"))
    assert controller.command("-t").returncode == 0
    assert set(controller.dir.rglob("*")) == before


def test_a_missing_file_is_named(sandbox):
    done = run("-t", "-c", sandbox.dir / "absent.conf")
    assert done.returncode != 0
    assert "absent.conf" in done.stderr and "No such file" in done.stderr


@pytest.mark.parametrize("content", [b"\x00\xff\xfe" * 100, b"a = " + b"(" * 100_000])
def test_a_file_of_garbage_is_refused(sandbox, content):
    path = sandbox.dir / "garbage.conf"
    path.write_bytes(content)
    done = run("-t", "-c", path)
    assert done.returncode != 0 and "garbage.conf" in done.stderr


def test_a_directory_is_refused_as_a_file(sandbox):
    done = run("-t", "-c", sandbox.dir)
    assert done.returncode != 0 and str(sandbox.dir) in done.stderr


def test_a_syntax_error_has_its_line(sandbox):
    path = sandbox.dir / "broken.conf"
    path.write_text('launcher = "process";\n\npid_file = = "x";\n')
    done = run("-t", "-c", path)
    assert done.returncode != 0
    assert re.search(r"broken\.conf:3: .+; .+", done.stderr)


# The change, a text on the line at fault, and a word of the message.
MISTAKES = [
    ({"grpc.drain_timout": 5}, "drain_timout", "grpc.drain_timeout"),
    ({"modles": []}, "modles", '"models"'),
    ({"models.0.max_token": 5}, "max_token", "max_tokens"),
    ({"launcher": "docker"}, "docker", "external"),
    ({"log_level": "loud"}, "loud", "debug"),
    ({"pid_file": 5}, "pid_file", "pid_file"),
    ({"history": "log"}, "history", "history"),
    ({"grpc.listen": "nowhere"}, "nowhere", "grpc.listen"),
    ({"grpc.listen": "127.0.0.1:70000"}, "70000", "grpc.listen"),
    ({"grpc.drain_timeout": "soon"}, "soon", "drain_timeout"),
    ({"grpc.token_file": "absent.token"}, "absent.token", "absent.token"),
    ({"turns.timeout": -1}, "-1", "turns.timeout"),
    ({"turns.max_queued": 1.5}, "1.5", "max_queued"),
    ({"models.0.concurrency": 0}, "concurrency", "concurrency"),
    ({"models.0.description": "long" * 1000}, "longlong", "description"),
    ({"max_memory_mib": "1G"}, "1G", "max_memory_mib"),
    ({"http.listen": "8080"}, '"8080"', "HOST:PORT"),
    ({"http.listen": "https://127.0.0.1:8443"}, "8443", "http.tls_cert"),
    ({"http.tls_key": "lone.key"}, "lone.key", "http.tls_cert"),
    ({"http.allow_anonymous": "true"}, "allow_anonymous", "without quotes"),
    ({"http.ping_interval": 0}, "ping_interval", "0.001"),
    ({"models.0.aliases": "claude-*"}, "claude-*", "must be a list"),
    ({"models.0.aliases": ["gpt-*, o3"]}, "gpt-*", "quotes of its own"),
    ({"models.0.aliases": [4.1]}, "4.1)", "in quotes"),
    ({"models.0.provider_tools": [""]}, "provider_tools", "1 to 255"),
    ({"models.0.pass_model": 1}, "pass_model", "true or false"),
    ({"default_model": "absent"}, "absent", "default_model"),
    ({"channels": [{"name": "chat"}]}, "channels", "needs a type"),
]


@pytest.mark.parametrize("change, culprit, word", MISTAKES, ids=[m[1] for m in MISTAKES])
def test_a_bad_setting_is_reported_with_line_cause_and_remedy(sandbox, change, culprit, word):
    controller = sandbox.controller(changes=change)
    lines = controller.config_path.read_text().splitlines()
    number = next(i for i, line in enumerate(lines, 1) if culprit in line)
    done = controller.command("-t")
    assert done.returncode != 0
    assert re.search(rf"tightbeam\.conf:{number}: .+; .+", done.stderr), done.stderr
    assert word in done.stderr


@pytest.mark.parametrize("change, word", [
    ({"models.0.name": None}, "name"),
    ({"models.0.secret_dir": None}, "secret_dir"),
    ({"models": [model("twin"), model("twin")]}, "twin"),
    ({"models": [model(name) | {"aliases": [name, "gpt-*"]} for name in "ab"]}, '"gpt-*"'),
    ({"launcher": "external"}, "job_id_file"),
    ({"grpc.tls_cert": "tightbeam.conf"}, "tls_key"),
])
def test_settings_that_do_not_fit_together_are_refused(sandbox, change, word):
    done = sandbox.controller(changes=change).command("-t")
    assert done.returncode != 0
    assert re.search(r"tightbeam\.conf:\d+: .+; .+", done.stderr) and word in done.stderr


def test_a_resources_fields_for_its_pod_are_taken_with_a_warning(sandbox):
    pod = """secret_name = "key"; image = "job:1"; resources = { limits = { cpu = "1"; }; };
        node_selector = { disk = "ssd"; }; tolerations = ( { operator = "Exists"; } );"""
    path = sandbox.dir / "pod.conf"
    path.write_text(f"""models = ( {{ name = "main"; secret_dir = "llm"; {pod} }} );
        channels = ( {{ name = "bot"; type = "slack"; secret_dir = "bot"; {pod} }} );""")
    done = run("-t", "-c", path)
    assert done.returncode == 0, done.stderr
    assert re.findall(r"pod\.conf:(\d: \w+) has no effect", done.stderr) == [
        "1: secret_name", "1: image", "1: resources", "2: node_selector", "2: tolerations",
        "3: secret_name", "3: image", "3: resources", "4: node_selector", "4: tolerations",
    ]


@pytest.mark.parametrize("job_id", ["", "too-short", "x" * 129, "holds a space, and is long"])
def test_a_weak_job_id_is_refused(sandbox, job_id):
    controller = sandbox.external_controller()
    (controller.dir / "main.id").write_text(job_id)
    done = controller.command("-t")
    assert done.returncode != 0 and "main.id" in done.stderr


def test_the_master_does_not_start_on_a_bad_file(sandbox):
    master = sandbox.controller(changes={"launcher": "docker"}).launch()
    assert master.wait() != 0
    master.log.expect(r"tightbeam\.conf:1: .*launcher")


def test_relative_paths_start_at_the_files_directory(controller, agent):
    agent.ask("hi")
    assert int((controller.dir / "run/tightbeam.pid").read_text()) == controller.master.pid
    assert (controller.dir / "log/conversation.ndjson").exists()


def test_only_the_owner_may_use_the_control_socket(controller):
    control = controller.dir / "run/tightbeam.pid.ctl"
    assert control.is_socket() and control.stat().st_mode & 0o777 == 0o600
