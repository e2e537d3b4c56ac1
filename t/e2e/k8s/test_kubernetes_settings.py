"""The "kubernetes" launcher's settings, and how the controller reaches the API server."""

import re

import pytest

from fakes.kubernetes_store import CHANNELS, JOBS, MODELS
from harness import procfs
from harness.kubernetes import ABSENT_IMAGE, NAMESPACE, container, variables
from harness.sandbox import model


def first_job(cluster, changes=None):
    """Its pod never starts, so the addresses in it are not used."""
    cluster.apply_model("main", image=ABSENT_IMAGE)
    agent = cluster.start(changes)
    turn = agent.start("hi")
    job = cluster.wait_created()
    turn.hang_up()
    return job


@pytest.mark.parametrize("change, word", [
    ({"models": [model("main")]}, "models"),
    ({"channels": [{"name": "chat"}]}, "channels"),
    ({"kubernetes.namespce": "a"}, "kubernetes.namespace"),
    ({"kubernetes.namespace": "a/../b"}, "namespace"),
    ({"kubernetes.controller": "no where"}, "controller"),
    ({"kubernetes.llm_job_image": 5}, "llm_job_image"),
    ({"kubernetes.ca_file": "absent.crt"}, "absent.crt"),
], ids=lambda each: each if isinstance(each, str) else "")
def test_a_bad_setting_is_refused_with_line_cause_and_remedy(cluster, change, word):
    cluster.controller.configure(change)
    done = cluster.controller.command("-t")
    assert done.returncode != 0
    assert re.search(r"tightbeam\.conf:\d+: .+; .+", done.stderr) and word in done.stderr


@pytest.mark.parametrize("name, value", [
    ("KUBERNETES_SERVICE_HOST", ""),
    ("KUBERNETES_SERVICE_PORT", "https"),
    ("TIGHTBEAM_NAMESPACE", "a/../b"),
    ("TIGHTBEAM_CONTROLLER_ADDR", "no where"),
])
def test_a_bad_variable_stops_the_start_and_is_named(cluster, name, value):
    cluster.controller.env[name] = value
    master = cluster.controller.launch()
    assert master.wait() != 0
    master.log.expect(name)
    master.log.allow("master: .*worker")
    assert cluster.api.connections == 0


def test_with_no_namespace_anywhere_it_does_not_start(cluster):
    (cluster.account / "namespace").unlink()
    master = cluster.controller.launch()
    assert master.wait() != 0
    master.log.expect("account/namespace.*; .+kubernetes.namespace")


@pytest.mark.parametrize("source", ["setting", "variable"])
def test_the_namespace_is_the_variable_else_the_setting_else_the_file(cluster, source):
    (cluster.account / "namespace").write_text("wrong")
    if source == "variable":
        cluster.controller.env["TIGHTBEAM_NAMESPACE"] = NAMESPACE
    agent = cluster.start({"kubernetes.namespace": NAMESPACE if source == "setting" else "wrong"})
    assert agent.ask("hi") == "OK"


def test_variables_override_the_address_and_the_images(cluster):
    cluster.controller.env |= {
        "TIGHTBEAM_CONTROLLER_ADDR": "http://elsewhere.test:1",
        "TIGHTBEAM_LLM_JOB_IMAGE": "other-llm:2", "TIGHTBEAM_CHANNEL_JOB_IMAGE": "other-chat:2",
    }
    cluster.apply_channel("chat", image=None)
    agent = cluster.start()
    cluster.wait_created()
    turn = agent.start("hi")
    cluster.wait_created(2)
    turn.hang_up()
    assert [container(job)["image"] for job in cluster.created()] == ["other-chat:2", "other-llm:2"]
    for job in cluster.created():
        assert variables(job)["TIGHTBEAM_CONTROLLER_ADDR"] == "http://elsewhere.test:1"


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_jobs_are_given_the_services_address_by_default(cluster, authority, scheme):
    tls = {"grpc.tls_cert": authority.cert, "grpc.tls_key": authority.key}
    cluster.apply_channel("chat")
    cluster.start({"kubernetes.controller": None} | (tls if scheme == "https" else {}))
    port = cluster.controller.address.split(":")[1]
    assert variables(cluster.wait_created())["TIGHTBEAM_CONTROLLER_ADDR"] == (
        f"{scheme}://tightbeam-controller.{NAMESPACE}.svc:{port}"
    )


def test_a_job_trusts_the_controller_through_ca_file(cluster, authority):
    cluster.start({
        "grpc.tls_cert": authority.cert, "grpc.tls_key": authority.key,
        "kubernetes.ca_file": authority.ca,
        "kubernetes.controller": f"https://{cluster.controller.address}",
    })
    assert cluster.controller.agent(ca=authority.ca).ask("hi") == "OK"
    given = variables(cluster.wait_created())["TIGHTBEAM_CONTROLLER_CA"]
    assert given.strip() == authority.ca.read_text().strip()


def test_the_proxy_settings_reach_the_pod_as_they_were_written(sandbox, authority):
    provider = sandbox.provider(tls=authority)
    proxy = sandbox.proxy(provider)
    cluster = sandbox.cluster(authority, provider)
    cluster.kubelet.set_secret("key", cluster.secret | {"ca.crt": authority.ca.read_text()})
    exempt = "a$$b,$(TIGHTBEAM_JOB_ID)"
    agent = cluster.start({"kubernetes.https_proxy": proxy.url, "kubernetes.no_proxy": exempt})
    assert agent.ask("hi") == "OK"
    assert proxy.tunnels == [f"127.0.0.1:{provider.port}"]
    assert cluster.pod(cluster.wait_created()).env["NO_PROXY"] == exempt


def test_the_api_server_is_never_reached_through_a_proxy(sandbox, cluster, provider):
    proxy = sandbox.proxy(provider)
    names = ("HTTPS_PROXY", "https_proxy", "ALL_PROXY", "all_proxy")
    cluster.controller.env |= dict.fromkeys(names, proxy.url)
    assert not variables(first_job(cluster)).keys() & names
    assert proxy.connections == 0


def test_the_host_may_be_an_ipv6_address(sandbox, authority):
    try:
        cluster = sandbox.cluster(authority, host="::1")
    except OSError:
        pytest.skip("loopback has no IPv6 address")
    assert cluster.start().ask("hi") == "hi"


def test_an_untrusted_server_is_sent_nothing_until_the_ca_is_right(
    cluster, authority, other_authority
):
    (cluster.account / "ca.crt").write_bytes(other_authority.ca.read_bytes())
    log = cluster.controller.start().log
    for worker in ("watch", "launcher"):
        log.wait(f"warn {worker}: cannot list .*certificate")
    assert not any(cluster.api.requests(kind, "list") for kind in (JOBS, MODELS, CHANNELS))
    (cluster.account / "ca.crt").write_bytes(authority.ca.read_bytes())
    log.wait("info server: serving: 1 models")


@pytest.mark.parametrize("role", ["watch", "launcher"])
def test_no_public_authority_is_trusted(cluster, authority, role):
    """No test can have a public authority's signature, so this looks at what has been loaded."""
    cluster.start()
    pid = cluster.controller.worker_pid(role)
    procfs.require_access(pid)
    assert procfs.memory_holds(pid, b"Test CA " + authority.ca.parent.name.encode())
    assert not procfs.memory_holds(pid, b"ISRG Root X1")


def test_a_rotated_token_is_used_by_the_next_request(cluster):
    agent = cluster.start()
    cluster.api.wait_request("watch", JOBS)
    cluster.rotate_token()
    assert agent.ask("hi") == "OK"
    assert [each.token for each in cluster.api.requests(JOBS, "create")] == [cluster.api.token]


def test_a_401_is_reported_and_mended_by_a_new_token(cluster):
    cluster.api.token = "another"
    log = cluster.controller.start().log
    for worker in ("watch", "launcher"):
        log.wait(f"warn {worker}: cannot list .*(401|Unauthorized)")
    cluster.rotate_token()
    log.wait("info server: serving: 1 models")


def test_a_create_that_meets_a_401_is_sent_again_with_the_new_token(cluster):
    agent = cluster.start()
    cluster.api.wait_request("watch", JOBS)
    cluster.api.token = "another"
    turn = agent.start("hi")
    cluster.api.wait_request("create", JOBS)
    cluster.rotate_token()
    assert turn.text() == "OK"


@pytest.mark.parametrize("content", [None, "", "one\r\nx-injected: two"])
def test_an_unusable_token_file_is_named_and_read_again(cluster, content):
    path = cluster.account / "token"
    path.unlink() if content is None else path.write_text(content)
    log = cluster.controller.start().log
    log.wait("warn watch: cannot list .*account/token")
    assert not cluster.api.requests(MODELS, "list") and "x-injected" not in log.text
    cluster.rotate_token()
    log.wait("info server: serving: 1 models")


def test_default_model_may_name_a_resource(cluster):
    cluster.apply_model("second")
    assert cluster.start({"default_model": "second"}).ask("hi") == "OK"
    assert variables(cluster.wait_created())["TIGHTBEAM_MODEL_NAME"] == "second"


def test_a_reload_keeps_the_catalog_and_the_jobs(cluster):
    cluster.apply_channel("chat")
    agent = cluster.start()
    agent.ask("one")
    cluster.controller.reload({"grpc.drain_timeout": 60})
    assert [info.name for info in agent.models()] == ["main"]
    assert agent.ask("two") == "OK"
    with cluster.changing():
        cluster.apply_model("second")
    assert len(cluster.created()) == len(cluster.jobs()) == 2


def test_each_setting_needs_a_restart(cluster, authority):
    agent = cluster.start()
    controller = cluster.controller
    before = controller.settings["kubernetes"]
    for name, value in {
        "namespace": "other", "controller": "127.0.0.1:1", "llm_job_image": "a:1",
        "channel_job_image": "a:1", "ca_file": authority.ca, "https_proxy": "http://127.0.0.1:1",
        "no_proxy": "a", "account_dir": "account/.",
    }.items():
        controller.configure({"kubernetes": before | {name: value}})
        done = controller.command("-s", "reload")
        assert done.returncode != 0 and "restart" in done.stderr
        controller.log.expect(f"error master: .*kubernetes.{name}")
    assert agent.ask("hi") == "OK"
