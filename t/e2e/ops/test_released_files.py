"""The examples, configuration files and manifests of version 1.0.0 work with this binary.

t/samples/1.0.0/files has unchanged copies from commit 9d1152f; man/ there has the examples of
tightbeam.conf(5). A test moves only their absolute paths and their ports into its sandbox.
"""

import re
import secrets
import shutil
import subprocess

import pytest
import yaml

from fakes import DEADLINE
from fakes.kubernetes_store import CHANNELS, JOBS, MODELS
from fakes.script import ToolCall
from harness import ROOT, outside_tool
from harness.credentials import Credentials
from harness.figures import get
from harness.kubernetes import container, variables
from harness.process import Process, environment, run
from harness.real_runtime import bash

FILES = ROOT / "t/samples/1.0.0/files"


def text(name):
    return (FILES / name).read_text()


def manifest(name):
    """Its objects, by their kinds."""
    return {each["kind"]: each for each in yaml.safe_load_all(text(f"deploy/{name}.yaml")) if each}


def moved(settings, root, addresses=None):
    settings = settings.replace('"/', f'"{root}/')
    return re.sub(r'"[\d.]+:(909\d)"', lambda found: f'"{addresses[found[1]]}"', settings)


def install(instance, settings):
    addresses = {
        "9090": instance.settings.get("grpc", {}).get("listen"),
        "9091": instance.settings.get("metrics", {}).get("listen"),
    }
    instance.config_path.write_text(moved(settings, instance.dir, addresses))


# ---- Client examples ----


@pytest.fixture
def example(tmp_path, controller):
    """Runs a command at the top of a copy, and returns its output."""
    top = shutil.copytree(FILES, tmp_path / "release")

    def start(*command):
        done = subprocess.run(
            command, cwd=top, env=environment({"TIGHTBEAM_CONTROLLER_ADDR": controller.address}),
            capture_output=True, encoding="utf-8", timeout=DEADLINE)
        assert done.returncode == 0, done.stderr
        return done.stdout

    start("protoc", "-I", "proto/tightbeam/v1", "--python_out=examples", "tightbeam.proto")
    return start


@pytest.mark.parametrize("program, file", [("/usr/bin/python3", "agent.py"), ("node", "agent.js")])
def test_an_agent_finishes_a_tool_loop(example, provider, tmp_path, program, file):
    if program == "node":
        modules = f"{outside_tool('TB_TEST_SDK_DIR')}/node_modules"
        (tmp_path / "release/examples/node_modules").symlink_to(modules)
    provider.reply("Adding.", ToolCall("add", {"a": 19, "b": 23}))
    provider.reply("It is 42.")
    assert example(program, f"examples/{file}", "What is 19 + 23?") == "Adding.\nIt is 42.\n"
    assert "42" in str(provider.last.body["messages"][-1])


def test_the_router_picks_who_answers(example, provider):
    provider.reply("coder")
    provider.reply("Some code")
    assert example("/usr/bin/python3", "examples/router.py", "Help") == "coder: Some code\n"


# ---- Configuration files ----


@pytest.mark.files_only
@pytest.mark.parametrize("name", ["conf/tightbeam.conf", "deploy/systemd/tightbeam.conf"])
def test_a_controllers_file_serves_a_turn_and_is_reloaded(sandbox, provider, name):
    controller = sandbox.controller(provider)
    install(controller, text(name))
    assert controller.start().agent().ask("hi") == "OK"
    assert controller.command("-s", "reload").returncode == 0


@pytest.mark.files_only
def test_the_manuals_two_models_share_a_key(sandbox, provider):
    controller = sandbox.controller(provider, {"grpc.listen": "unix:run/grpc.sock"})
    controller.credentials().set("model", None)
    controller.credentials().path.rename(controller.dir / "anthropic")
    install(controller, text("man/two-models.conf"))
    agent = controller.start().agent()
    assert agent.ask("hi") == "OK"
    assert provider.last.body["thinking"] == {"type": "adaptive"}
    assert agent.ask("hi", model="quick", conversation="other") == "OK"
    assert provider.last.body["max_tokens"] == 1024


@pytest.mark.files_only
@pytest.mark.parametrize(
    "name, secret_dir",
    [("man/external-job.conf", "secrets"), ("conf/llm-job.conf", "run/secrets/llm")])
def test_an_external_job_serves_the_manuals_controller(sandbox, provider, name, secret_dir):
    controller = sandbox.external_controller()
    listen = f'grpc = {{ listen = "{controller.address}"; }};'  # In place of the default port.
    install(controller, text("man/external-controller.conf") + listen)
    agent = controller.start().agent()
    root = sandbox.dir / "job"
    Credentials(root / secret_dir).point_at(provider)
    shutil.copy(controller.dir / "main.id", root)
    (root / "job.conf").write_text(moved(text(name), root, {"9090": controller.address}))
    env = {"TIGHTBEAM_CONTROLLER_ADDR": controller.address}
    if "job_id_file =" not in re.sub("#.*", "", text(name)):
        env["TIGHTBEAM_JOB_ID"] = controller.job_id()
    job = Process(root / "job.conf", env=env)
    try:
        assert agent.ask("hi") == "OK"
    finally:
        assert job.close() == []


@pytest.mark.parametrize("name", [
    "conf/channel-job.conf", "deploy/images/channel-job.conf", "deploy/images/controller.conf"])
def test_each_other_file_passes_the_check(name):
    done = run("-t", "-c", FILES / name, env={
        "TIGHTBEAM_CONTROLLER_ADDR": "127.0.0.1:1", "TIGHTBEAM_CHANNEL_NAME": "main",
        "TIGHTBEAM_JOB_ID": secrets.token_hex(16), "TIGHTBEAM_NAMESPACE": "agents",
    })
    assert done.returncode == 0 and "warn" not in done.stderr, done.stderr


# ---- Manifests ----


@pytest.mark.files_only
@pytest.mark.parametrize("has_file", [False, True])
def test_the_sidecars_pod_runs_a_tool(sandbox, provider, has_file):
    daemon = sandbox.daemon(provider, {} if has_file else None)
    if has_file:
        install(daemon, text("man/sidecar.conf"))
    objects = manifest("examples/sidecar")
    flag, tools = objects["Pod"]["spec"]["containers"][0]["args"]
    assert flag == "--tools"
    prompts = {f"agent/{name}": words for name, words in objects["ConfigMap"]["data"].items()}
    daemon.start()
    sandbox.real_runtime(daemon, tools=tools, prompts=prompts)
    provider.reply(bash("echo $((6 * 7))"))
    provider.reply("Done.")
    assert daemon.run("send", "Multiply").stdout.strip() == "Done."
    assert "42" in str(provider.last.body["messages"][-1]) and "be brief" in provider.last.system


def check_against_the_policy(job):
    """Only its lists of what a Job may have. Its other rules need a real API server."""
    policy = manifest("policy")["ValidatingAdmissionPolicy"]["spec"]
    rules = {each["name"]: each["expression"] for each in policy["variables"]}
    template = job["spec"]["template"]
    parts = job["metadata"], job["spec"], template["metadata"], template["spec"], container(job)
    lists = re.findall(r"f in \[(.*?)\]", rules["strayFields"], re.S)
    for part, allowed in zip((*parts, variables(job)), (*lists, rules["envNames"]), strict=True):
        assert set(part) <= set(re.findall(r"'(\w+)'", allowed))
    assert f'"{container(job)["image"]}"' in rules["allowedImages"]
    assert template["spec"].get("terminationGracePeriodSeconds", 30) == 30
    assert len(template["spec"]["volumes"]) == 1


def apply_example(cluster, name, **secret):
    objects = manifest(f"examples/{name}")
    if "Secret" in objects:
        stated = objects["Secret"]
        cluster.kubelet.set_secret(stated["metadata"]["name"], stated["stringData"] | secret)
    for kind, key in (MODELS, "TightbeamModel"), (CHANNELS, "TightbeamChannel"):
        if key in objects:
            cluster.store.put(kind, objects[key])


@pytest.mark.files_only
def test_the_manifests_serve_turns_within_their_role_and_policy(sandbox, cluster, provider):
    controller, objects = cluster.controller, manifest("controller")
    cluster.api.role = {
        (group, resource): set(rule["verbs"]) for rule in manifest("rbac")["Role"]["rules"]
        for group in rule["apiGroups"] for resource in rule["resources"]
    }

    def run_image(root, args, env):
        (root / "tightbeam.conf").write_text(moved(text("deploy/images/llm-job.conf"), root))
        cluster.containers.append(Process(root / "tightbeam.conf", *args, env=env))
        return cluster.containers[-1]

    cluster.kubelet.images["tightbeam-llm-job:1.0.0"] = run_image
    apply_example(cluster, "echo")
    apply_example(cluster, "model", **{"api-key": provider.api_key, "base-url": provider.base_url})
    apply_example(cluster, "channel")  # Its image is not on the node, so its pod stays pending.

    controller.configure({"metrics.listen": sandbox.free_address()})
    controller.env["TIGHTBEAM_CONTROLLER_ADDR"] = f"http://{controller.address}"
    install(controller, objects["ConfigMap"]["data"]["tightbeam.conf"].replace(
        "kubernetes = {", 'kubernetes = { account_dir = "account";'))
    controller.start().log.wait("info server: serving: ")

    [pod] = objects["Deployment"]["spec"]["template"]["spec"]["containers"]
    for probe in "readinessProbe", "livenessProbe":
        assert get(controller, pod[probe]["httpGet"]["path"])[0] == 200
    assert controller.agent().ask("hi", model="echo") == "hi"
    assert controller.agent().ask("hi", model="claude-sonnet") == "OK"
    assert provider.last.body["temperature"] == 0.5
    cluster.wait_created(3)
    for request in cluster.api.requests(JOBS, "create"):
        check_against_the_policy(request.body)
