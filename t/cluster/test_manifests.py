"""What an API server makes of deploy/: the chart, the CRDs, the Role and the admission policy."""

import base64
import copy
import json
import re
import subprocess

import pytest

from fakes.certificates import Authority
from harness import ROOT, VERSION, process

from .installation import CONTROLLER, channel, client, model, name_of
from .site import CHART, DEPLOY
from .tool import eventually

MANUAL = ROOT / "docs/kubernetes.md"
PLAIN_FILES = ["controller.yaml", "policy.yaml", "rbac.yaml"]
IMAGES = {kind: f"tightbeam-{kind}-job:{VERSION}" for kind in ("llm", "channel")}

# Each differs from its default.
VALUES = {
    "images": {"controller": "own/controller:2", "llmJob": "own/llm:2", "channelJob": "own/chat:2"},
    "allowedImages": ["own/further@sha256:" + "0" * 64],
    "imagePullPolicy": "Never",
    "imagePullSecrets": [{"name": "registry"}],
    "storage": {"existingClaim": "mine"},
    "resources": {"limits": {"memory": "1Gi"}},
    "nodeSelector": {"disk": "fast"},
    "tolerations": [{"key": "spot", "operator": "Exists"}],
    "affinity": {"podAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": [
        {"topologyKey": "zone", "labelSelector": {"matchLabels": {"app": "agent"}}},
    ]}},
    "podAnnotations": {"team": "blue"},
    "podLabels": {"tier": "gateway"}, "priorityClassName": "system-cluster-critical",
    "topologySpreadConstraints": [
        {"maxSkew": 1, "topologyKey": "zone", "whenUnsatisfiable": "ScheduleAnyway"},
    ],
    "podSecurityContext": {"runAsUser": 1000680000, "fsGroupChangePolicy": "Always"},
    "securityContext": {"readOnlyRootFilesystem": False},
    "serviceAccount": {"annotations": {"team": "blue"}},
    "service": {
        "type": "LoadBalancer", "annotations": {"a.test/internal": "true"}, "labels": {"a": "b"},
        "loadBalancerClass": "a.test/own", "loadBalancerSourceRanges": ["10.0.0.0/8"],
    },
    "logLevel": "debug", "defaultModel": "main", "drainTimeout": 86400, "historyIdleTimeout": 7,
    "startTimeout": 0.001, "claimTimeout": 2.5, "turnTimeout": 9, "maxQueued": 0, "maxOpen": 65536,
    "maxConnections": 1000000, "historyMaxMib": 1000000000, "historyMaxIdleMib": 0,
    "historyMaxUnansweredMib": 2000000, "inboxTimeout": 0.5, "maxMemoryMib": 3000000,
    "historyRetentionDays": 36500,
    "http": {
        "enabled": True, "allowAnonymous": True, "tlsSecretName": "listener",
        "maxConnections": 999999, "clientTimeout": 1.5, "idleTimeout": 11, "maxHeaderWait": 12,
        "pingInterval": 13,
    },
    "logFormat": "json",
    "tracing": {"otlpUrl": "https://collector.test:4318", "secretName": "collector"},
    "clients": {"enabled": True},
    "signing": {"secretName": "own-key"},
    "console": {"enabled": True, "secretName": "operator"},
    "token": {"secretName": "agents", "key": "bearer"},
    "tls": {"secretName": "listener", "caKey": "root.pem", "clientCaKey": "root.pem"},
    "proxy": {"httpsProxy": "http://proxy.test:3128", "noProxy": ".svc,10.0.0.0/8"},
}


@pytest.fixture(scope="module")
def plain(api_cluster):
    """A namespace with the plain files."""
    namespace = api_cluster.namespace("plain")
    namespace.kubectl("apply", "-f", DEPLOY / "crds")
    namespace.kubectl("apply", *(f"--filename={DEPLOY / name}" for name in PLAIN_FILES))
    namespace.kubectl("wait", "--for=condition=Established", "-f", DEPLOY / "crds")
    wait_for_policy(namespace)
    return namespace


@pytest.fixture(scope="module")
def charted(api_cluster, plain):
    """Beside it, one with the chart and VALUES."""
    namespace = api_cluster.namespace("charted")
    install(namespace, VALUES)
    wait_for_policy(namespace, "tightbeam-jobs.charted")
    return namespace


def install(namespace, values):
    namespace.helm("upgrade", "--install", "tightbeam", CHART, "-f", "-", stdin=json.dumps(values))


def verdicts(namespace, objects, user=None):
    """Tries to create each object, and returns its refusal or None. They go to one kubectl, which
    reports in order, so a suffix on each name tells whose refusal is whose."""
    numbered = copy.deepcopy(objects)
    for number, each in enumerate(numbered):
        each["metadata"]["name"] += f"-n{number}n"
    done = namespace.send(
        "create", "--dry-run=server", "-o", "name", f"--as={user or ''}", objects=numbered,
        check=False,
    )
    errors = re.split(r"^(?=Error from server|The )", done.stderr, flags=re.MULTILINE)
    return [
        None if f"/{name}\n" in done.stdout else next(e for e in errors if f'"{name}"' in e)
        for name in map(name_of, numbered)
    ]


def assert_accepted(namespace, objects, user=None):
    assert verdicts(namespace, objects, user) == [None] * len(objects)


def assert_refused(namespace, cases, user=None):
    """Each case is an object, and words that its refusal must have."""
    found = verdicts(namespace, [each for each, _ in cases], user)
    wrong = [(words, text) for (_, words), text in zip(cases, found) if words not in (text or "")]
    assert wrong == []


# ---- The chart and the plain files ----

def test_chart_passes_lint(api_cluster):
    api_cluster.helm("lint", "--strict", CHART)
    api_cluster.helm("lint", "--strict", CHART, "-f", "-", stdin=json.dumps(VALUES))


def test_plain_files_are_what_the_chart_gives(api_cluster, tmp_path):
    api_cluster.exec(DEPLOY / "generate", tmp_path)
    for name in PLAIN_FILES:
        assert (DEPLOY / name).read_text() == (tmp_path / name).read_text(), "run deploy/generate"


def test_versions_are_the_binarys():
    for path in (CHART / "Chart.yaml", CHART / "values.yaml", MANUAL):
        found = re.findall(r"(?:[vV]ersion: |(?:controller|job):)(\d+\.[\d.]*\d)", path.read_text())
        assert set(found) == {VERSION}, path


def test_every_limit_of_the_controller_has_a_value():
    table = (ROOT / "src/conf/table.c").read_text()
    groups = "grpc|http|history|turns|inbox"
    limits = re.findall(rf"MAIN\(((?:{groups})\.\w+)\), (?:COUNT|SECONDS)", table)
    valued = re.findall(r"^ *\w+: \w+ # (\w+\.\w+)", (CHART / "values.yaml").read_text(), re.M)
    assert set(limits) - set(valued) == {"turns.tick"}  # Only child Jobs have that one.


def test_schema_refuses_bad_values(api_cluster):
    bad = {
        "images.llmJob": 'x"; launcher = "process', "images.controller": "",
        "allowedImages.0": "two words", "imagePullPolicy": "Sometimes",
        "imagePullSecrets.0": "registry", "policy.enabled": "no", "policy.scope": "world",
        "storage.size": "big", "storage.existingClaim": "My Claim", "nodeSelector.disk": 1,
        "logLevel": "loud", "defaultModel": "a\nb", "drainTimeout": -1, "startTimeout": 0,
        "turnTimeout": "1h", "maxOpen": 65537, "token.key": "../x", "tls.secretName": True,
        "proxy.httpsProxy": "http://user:password@proxy.test", "proxy.noProxy": "a\\",
        "maxMemoryMib": "1Gi", "http.enabled": "yes", "http.pingInterval": 0,
        "clients.enabled": "yes", "console.enabled": "yes", "signing.secretName": "My Key",
        "jobs.port": 9090, "jobs.podLabels.team": 1, "service.type": "ExternalName",
        "policy.allowedAnnotations.0": "*", "historyMaxMib": "1Gi", "clusterAssignsIds": "yes",
        "replicas": "two", "database.key": "../x", "database.networkPolicy.port": 0,
    }
    settings = [
        f"--set-json={path.replace('.0', '[0]')}={json.dumps(value)}" for path, value in bad.items()
    ]
    done = api_cluster.helm("template", CHART, "--set=startTimout=5", *settings, check=False)

    assert done.returncode != 0
    assert "'startTimout' not allowed" in done.stderr
    named = re.findall(r"at '/([^']+)'", done.stderr)
    assert {path.replace("/", ".") for path in named} >= set(bad)


def test_the_http_api_needs_a_token_or_allow_anonymous(api_cluster):
    def render(*settings):
        flags = [f"--set={each}" for each in ("http.enabled=true", *settings)]
        return api_cluster.helm("template", CHART, *flags, check=False)

    assert "or token.secretName, or else http.allowAnonymous=true" in render().stderr
    assert "clients = true;" in render("clients.enabled=true").stdout
    assert "allow_anonymous = true;" in render("http.allowAnonymous=true").stdout
    with_token = render("token.secretName=agents").stdout
    assert '"0.0.0.0:8080"' in with_token and "allow_anonymous" not in with_token


def test_values_of_a_release_from_before_the_http_api_still_render(api_cluster):
    def render(*flags):
        text = api_cluster.helm("template", CHART, *flags).stdout
        return re.sub(r'signing-key.pem: ".+"', "a new key", text)

    absent = (
        "http", "maxMemoryMib", "clients", "signing", "console", "jobs", "service", "podLabels",
        "serviceAccount", "podSecurityContext", "securityContext", "clusterAssignsIds",
        "policy.allowedAnnotations", "replicas", "database", "drainDelay",
    )
    assert render(*(f"--set={name}=null" for name in absent)) == render()


def pod_template(namespace):
    return namespace.get("deployment", CONTROLLER)["spec"]["template"]


def configuration(namespace):
    return namespace.get("configmap", CONTROLLER)["data"]["tightbeam.conf"]


def test_values_reach_the_pod(charted):
    template = pod_template(charted)
    pod, container = template["spec"], template["spec"]["containers"][0]
    volumes = {each["name"]: each for each in pod["volumes"]}

    for name in (
        "imagePullSecrets", "nodeSelector", "tolerations", "affinity", "priorityClassName",
        "topologySpreadConstraints",
    ):
        assert pod[name] == VALUES[name]
    assert template["metadata"]["labels"]["tier"] == "gateway"
    assert pod["securityContext"].items() > VALUES["podSecurityContext"].items()
    assert container["securityContext"].items() > VALUES["securityContext"].items()
    assert charted.get("serviceaccount", CONTROLLER)["metadata"]["annotations"]["team"] == "blue"
    assert template["metadata"]["annotations"]["team"] == "blue"
    assert (container["image"], container["imagePullPolicy"]) == ("own/controller:2", "Never")
    assert container["resources"]["limits"] == {"memory": "1Gi"}
    assert pod["terminationGracePeriodSeconds"] > VALUES["drainTimeout"]
    assert volumes["history"]["persistentVolumeClaim"]["claimName"] == "mine"
    assert charted.items("pvc") == []


def test_values_reach_the_service_and_the_metrics_stay_inside(charted):
    service, wanted = charted.get("service", CONTROLLER), VALUES["service"]
    for name in "annotations", "labels":
        assert service["metadata"][name].items() >= wanted[name].items()
    for name in "type", "loadBalancerClass", "loadBalancerSourceRanges":
        assert service["spec"][name] == wanted[name]
    assert [each["port"] for each in service["spec"]["ports"]] == [9090, 8080]
    metrics = charted.get("service", "tightbeam-metrics")["spec"]
    assert (metrics["type"], metrics["ports"][0]["port"]) == ("ClusterIP", 9091)


def test_the_history_fits_the_claim(api_cluster, plain):
    def limit(text):
        return int(re.search(r" max_mib = (\d+);", text)[1])

    assert limit(configuration(plain)) == 921
    for size, mib in ("1.5Ti", 1415577), ("20G", 17165), ("1Mi", 1):
        rendered = api_cluster.helm("template", CHART, f"--set=storage.size={size}").stdout
        assert limit(rendered) == mib

    namespace = api_cluster.namespace("own-claim")
    namespace.apply({
        "apiVersion": "v1", "kind": "PersistentVolumeClaim", "metadata": {"name": "mine"},
        "spec": {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "10Gi"}}},
    })
    install(namespace, {"storage": {"existingClaim": "mine"}})
    assert limit(configuration(namespace)) == 9216


@pytest.mark.parametrize("value", [
    "podLabels.app\\.kubernetes\\.io/name", "jobs.podLabels.tightbeam\\.dev/type",
])
def test_no_value_replaces_a_label_that_selects(api_cluster, value):
    done = api_cluster.helm("template", CHART, f"--set={value}=other", check=False)
    assert "own; remove it" in done.stderr


@pytest.mark.parametrize("installed", ["plain", "charted"])
def test_binary_takes_the_configuration_and_the_mounted_files(installed, request, tmp_path):
    namespace = request.getfixturevalue(installed)
    authority = Authority(tmp_path / "authority")
    secrets = {
        "agents": {"bearer": "a-token-for-agents"},
        "collector": {"headers": "authorization: Bearer a-token-for-the-collector"},
        "operator": {"token": "a-token-for-the-operator"},
        "own-key": {"signing-key.pem": subprocess.check_output(
            ["openssl", "genpkey", "-algorithm", "ed25519"], text=True,
        )},
        "listener": {
            "tls.crt": authority.cert.read_text(), "tls.key": authority.key.read_text(),
            "root.pem": authority.ca.read_text(),
        },
    }
    pod = pod_template(namespace)["spec"]
    volumes = {each["name"]: each for each in pod["volumes"]}
    for mount in pod["containers"][0]["volumeMounts"]:
        directory = tmp_path / mount["mountPath"].lstrip("/")
        directory.mkdir(parents=True)
        if secret := volumes[mount["name"]].get("secret"):
            keys = secrets[secret["secretName"]]
            for item in secret.get("items") or [{"key": key, "path": key} for key in keys]:
                (directory / item["path"]).write_text(keys[item["key"]])
    file = tmp_path / "etc/tightbeam/tightbeam.conf"
    file.write_text(configuration(namespace).replace('"/', f'"{tmp_path}/'))

    done = process.run("-t", "-c", file, env={
        "TIGHTBEAM_NAMESPACE": namespace.name, "TIGHTBEAM_POD_IP": "127.0.0.1",
    })

    assert done.returncode == 0, done.stderr


def test_settings_reach_the_configuration(charted):
    found = set(re.findall(r"(\w+) = ([^{;]+);", configuration(charted)))
    assert found >= {
        "log_level": '"debug"', "default_model": '"main"', "drain_timeout": "86400",
        "idle_timeout": "7", "start_timeout": "0.001", "claim_timeout": "2.5", "timeout": "9",
        "max_queued": "0", "max_open": "65536", "llm_job_image": '"own/llm:2"',
        "channel_job_image": '"own/chat:2"', "https_proxy": '"http://proxy.test:3128"',
        "no_proxy": '".svc,10.0.0.0/8"', "max_connections": "1000000", "max_mib": "1000000000",
        "max_idle_mib": "0", "max_unanswered_mib": "2000000", "max_memory_mib": "3000000",
        "log_format": '"json"', "otlp_url": '"https://collector.test:4318"',
        "headers_file": '"/run/secrets/tracing/headers"',
        "clients": "true",
    }.items()
    http = re.search(r"http = {(.*?)}", configuration(charted), re.S)[1]
    assert dict(re.findall(r"(\w+) = (.*);", http)) == {
        "listen": '"0.0.0.0:8080"', "allow_anonymous": "true", "max_connections": "999999",
        "tls_cert": '"/run/secrets/http-tls/tls.crt"', "client_timeout": "1.5",
        "tls_key": '"/run/secrets/http-tls/tls.key"', "idle_timeout": "11",
        "max_header_wait": "12", "ping_interval": "13",
    }
    assert "inbox = { timeout = 0.5; };" in configuration(charted)
    assert dict(found).keys() >= {"token_file", "tls_cert", "tls_key", "tls_client_ca", "ca_file"}


def test_controllers_pod_is_restricted(plain, charted):
    for namespace in (plain, charted):
        pod = {"apiVersion": "v1", "kind": "Pod", **pod_template(namespace)}
        pod["metadata"]["name"] = "controller"
        assert_accepted(namespace, [pod])


@pytest.mark.parametrize("keep", [True, False])
def test_upgrade_replaces_the_pod_and_uninstall_keeps_the_claim_if_asked(api_cluster, plain, keep):
    namespace = api_cluster.namespace(f"keep-{keep}".lower())
    values = {"storage": {"keep": keep, "size": "5Gi", "className": "fast"}}
    policy = f"tightbeam-jobs.{namespace.name}"

    def policies():
        return [name_of(each) for each in namespace.items("validatingadmissionpolicies")]

    install(namespace, values)
    before = pod_template(namespace)
    assert policy in policies()
    install(namespace, values | {"startTimeout": 5, "policy": {"enabled": False}})
    assert pod_template(namespace) != before
    assert policy not in policies()
    namespace.helm("uninstall", "tightbeam")

    claim = namespace.get("pvc", "tightbeam-history")  # No controller here lifts its finalizer.
    assert ("deletionTimestamp" not in claim["metadata"]) == keep
    assert claim["spec"]["resources"]["requests"]["storage"] == "5Gi"
    assert claim["spec"]["storageClassName"] == "fast"


def test_the_key_and_the_consoles_token_are_made_once(api_cluster, plain):
    namespace = api_cluster.namespace("made-once")

    def stored(name, key):
        return base64.b64decode(namespace.get("secret", name)["data"][key])

    def both():
        key = stored("tightbeam-signing-key", "signing-key.pem")
        return key, stored("tightbeam-console", "token")

    values = {"console": {"enabled": True}}
    install(namespace, values)
    key, token = both()
    assert b"ED25519" in subprocess.check_output(["openssl", "pkey", "-text"], input=key)
    ports = namespace.get("service", CONTROLLER)["spec"]["ports"]
    assert [each["port"] for each in ports] == [9090, 9091]
    install(namespace, values | {"startTimeout": 5})
    assert both() == (key, token)
    namespace.helm("uninstall", "tightbeam")
    assert stored("tightbeam-signing-key", "signing-key.pem") == key


@pytest.mark.parametrize("settings, words", [
    ("replicas=2", "replicas is 2, but a history in files can have only one controller; set data"),
    ("database.caSecretName=ca", "need a database; set database.secretName too"),
    ("database.secretName=db,tls.secretName=tls,jobs.port=0", "set jobs.port=9092"),
])
def test_values_that_replicas_cannot_have_are_refused(api_cluster, settings, words):
    assert words in api_cluster.helm("template", CHART, f"--set={settings}", check=False).stderr


def test_a_database_brings_a_rolling_update_a_budget_and_no_claim(api_cluster, plain):
    namespace = api_cluster.namespace("database")
    peers = [{"ipBlock": {"cidr": "10.1.2.3/32"}}]
    install(namespace, {"replicas": 3, "database": {
        "secretName": "db", "key": "uri", "caSecretName": "db-ca", "networkPolicy": {"to": peers},
    }})
    deployment = namespace.get("deployment", CONTROLLER)["spec"]
    pod, labels = deployment["template"]["spec"], deployment["selector"]
    assert deployment["replicas"] == 3
    assert deployment["strategy"]["rollingUpdate"] == {"maxUnavailable": 0, "maxSurge": 1}
    assert pod["topologySpreadConstraints"][0]["labelSelector"] == labels
    assert pod["terminationGracePeriodSeconds"] == 10 + 3720 + 10
    assert "drain_delay = 10;\n    drain_timeout = 3720;" in configuration(namespace)
    (volume,) = (each for each in pod["volumes"] if each["name"] == "database")
    assert [each["secret"] for each in volume["projected"]["sources"]] == [
        {"name": "db", "items": [{"key": "uri", "path": "connection"}]},
        {"name": "db-ca", "items": [{"key": "ca.crt", "path": "ca.crt"}]},
    ]
    assert namespace.items("pvc") == []
    budget = namespace.get("pdb", CONTROLLER)["spec"]
    assert (budget["maxUnavailable"], budget["selector"]) == (1, labels)
    policy = namespace.get("networkpolicy", "tightbeam-database")["spec"]
    assert policy["podSelector"] == labels
    assert policy["egress"][0] == {"to": peers, "ports": [{"protocol": "TCP", "port": 5432}]}
    wait_for_policy(namespace, "tightbeam-jobs.database")
    mounting = changed(job(), {f"{SECRET}/secretName": "db"})
    assert_refused(namespace, [(mounting, "no Job may mount it")], namespace.account())


def test_a_move_to_a_database_keeps_the_claim_and_a_replaced_image_lasts_one_upgrade(
    api_cluster, plain
):
    namespace = api_cluster.namespace("moved")

    def upgrade(*settings):
        flags = [f"--set={each}" for each in settings]
        return namespace.helm("upgrade", "tightbeam", CHART, "--reuse-values", *flags).stdout

    def strategy():
        return namespace.get("deployment", CONTROLLER)["spec"]["strategy"]["type"]

    def allowed():
        policy = namespace.get("validatingadmissionpolicy", "tightbeam-jobs.moved")
        return json.loads(policy["spec"]["variables"][0]["expression"])["llm"]

    install(namespace, {"storage": {"keep": False}, "drainTimeout": 120})
    notes = upgrade("database.secretName=db", "replicas=2")
    assert "old-history -- tightbeam export" in notes and "set drainTimeout=auto" in notes
    assert strategy() == "Recreate"
    upgrade("images.llmJob=own/llm:2")
    assert (strategy(), allowed()) == ("RollingUpdate", ["own/llm:2", IMAGES["llm"]])
    upgrade("logLevel=warn")
    assert allowed() == ["own/llm:2"]
    upgrade("database.secretName=", "replicas=1")
    assert strategy() == "Recreate"
    upgrade("database.secretName=db")
    namespace.helm("uninstall", "tightbeam")
    assert "deletionTimestamp" not in namespace.get("pvc", "tightbeam-history")["metadata"]


def test_account_has_exactly_the_roles_rights(plain, charted):
    def rights(namespace, user):
        review = {
            "apiVersion": "authorization.k8s.io/v1", "kind": "SelfSubjectRulesReview",
            "spec": {"namespace": namespace.name},
        }
        done = namespace.send(
            "create", "--validate=false", "-o", "json", f"--as={user}", objects=[review]
        )
        return {
            (group, resource, verb)
            for rule in json.loads(done.stdout)["status"]["resourceRules"]
            for group in rule["apiGroups"] for resource in rule["resources"]
            for verb in rule["verbs"]
        }

    wanted = {("batch", "jobs", verb) for verb in ("create", "get", "list", "watch", "delete")} | {
        ("tightbeam.dev", kind, verb)
        for kind in ("tightbeammodels", "tightbeamchannels", "tightbeamclients")
        for verb in ("get", "list", "watch")
    }
    everyones = rights(plain, plain.account("nobody"))
    assert rights(plain, plain.account()) - everyones == wanted
    assert rights(charted, charted.account()) - everyones == wanted
    assert rights(charted, plain.account()) == everyones

    with_status = plain.cluster.namespace("with-status")
    install(with_status, {"status": {"enabled": True}})
    assert rights(with_status, with_status.account()) - everyones == wanted | {
        (group, f"{kind}/status", "patch") for group, kind, _ in wanted if group == "tightbeam.dev"
    }


# ---- The CRDs ----

POD_FIELDS = {
    "resources": {"requests": {"cpu": "0.5", "memory": "64Mi"}, "limits": {"cpu": 2}},
    "nodeSelector": {"disk": "fast"},
    "tolerations": [
        {"key": "spot", "operator": "Equal", "value": "yes", "effect": "NoExecute",
         "tolerationSeconds": 60},
    ],
}


def test_examples_are_accepted_and_listed_by_short_name(plain):
    # A pod needs this account, and an API server alone does not make it.
    plain.apply({"apiVersion": "v1", "kind": "ServiceAccount", "metadata": {"name": "default"}})
    plain.kubectl("apply", "-f", DEPLOY / "examples")

    models = plain.kubectl("get", "tbm", "claude-sonnet").stdout.splitlines()
    channels = plain.kubectl("get", "tbc").stdout.splitlines()
    assert models[0].split()[:4] == ["NAME", "PROVIDER", "MODEL", "IMAGE"]
    assert models[1].split()[:3] == ["claude-sonnet", "anthropic", "claude-sonnet-5-6"]
    assert plain.kubectl("get", "tbcl").stdout.splitlines()[-1].split()[:2] == ["coder", "coder"]
    assert channels[-1].split()[:3] == ["discord-bot", "discord", "claude-sonnet"]
    # A new default would change each stored resource's revision, and so replace its Job.
    echo = plain.get("tbm", "echo")["spec"]
    assert set(echo) == {"provider", "description", "secretName", "idleTimeout"}
    assert echo["idleTimeout"] == 300
    assert plain.get("tbm", "claude-sonnet")["spec"]["extra"] == {"temperature": 0.5}


def test_network_policies_lead_only_to_the_agents_ports(charted):
    """No cluster here enforces them, so their rules are compared with the controller's pod."""
    charted.kubectl("apply", "-f", DEPLOY / "examples/network-policy.yaml")
    pod = pod_template(charted)
    ports = {each["name"]: each["containerPort"] for each in pod["spec"]["containers"][0]["ports"]}
    selector = charted.get("deployment", CONTROLLER)["spec"]["selector"]["matchLabels"]

    def way_to(*names):
        return {
            "to": [{"podSelector": {"matchLabels": selector}}],
            "ports": [{"protocol": "TCP", "port": ports[name]} for name in names],
        }

    way_out, _dns = charted.get("networkpolicy", "tightbeam-agents")["spec"]["egress"]
    assert way_out == way_to("grpc", "http")
    assert charted.get("networkpolicy", "tightbeam-http-agents")["spec"]["egress"] == [
        way_to("http")
    ]


def test_crds_accept_the_originals_resources_and_each_limit(plain):
    assert_accepted(plain, [
        model("m", "s", provider="Any Name", model="m", image="registry.test:5000/a/b:latest",
              maxTokens=8192, idleTimeout=300, description=""),
        model("m", "s", provider="", model="", image=""),
        model("a.b" * 80, "s.t", provider="p" * 63, model="m" * 255, description="d" * 5000,
              maxTokens=10**8, idleTimeout=0, contextTokens=10**9, dailyTokens=10**15,
              concurrency=65536, stallTimeout=1, extra={"thinking": {"type": "adaptive"}},
              prices=[{"match": "m*", "tier": "priority", "input": 3, "output": 15,
                       "cachedInput": 0.3, "cacheWrite": 3.75, "cacheWrite1h": 6},
                      {"tool": "web*", "perRequest": 0.01}],
              aliases=["claude-*", "a" * 255], passModel=True, providerTools=["*"], **POD_FIELDS),
        channel("c", "s", type="discord", image="i", targetModel=""),
        channel("c", "s", type="slack", allowFrom=[]),
        channel("c", "s", type="slack", allowFrom=["U" * 64] * 256, client="c" * 63, **POD_FIELDS),
        client("c"),
        client("c", tokenSha256="aF" * 32, serviceAccount="a.b", models=[], dailyUsd=0),
        client("c", tokenSha256=["0" * 64] * 4, serviceAccount="other/a", models=["a*"],
               providerTools=["*"], dailyUsd=0.25, monthlyUsd=10**9, dailyTokens=10**15,
               requestsPerMinute=10**9, concurrency=0, paused=True),
    ])


def test_crds_and_manual_have_every_field_that_the_controller_reads(plain):
    fields = {
        name_of(crd): set(
            crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"]
            ["properties"]
        )
        for crd in plain.items("crds")
    }
    table = (ROOT / "src/conf/table.c").read_text()

    def in_camel_case(kind):
        settings = set(re.findall(rf"\{{{kind}\((\w+)\), (?!PATH)", table)) - {"name"}
        return {re.sub("_(.)", lambda found: found[1].upper(), each) for each in settings}

    rows = re.findall(r"^\| (.*) \| (?:both|model|channel|client) \|", MANUAL.read_text(), re.M)

    of_job = {"secretName", "image", *POD_FIELDS}
    assert fields["tightbeammodels.tightbeam.dev"] == in_camel_case("MODEL") | of_job
    assert fields["tightbeamchannels.tightbeam.dev"] == in_camel_case("CHANNEL") | of_job
    assert fields["tightbeamclients.tightbeam.dev"] == in_camel_case("CLIENT") | {"serviceAccount"}
    assert set(re.findall(r"\w+", " ".join(rows))) == set.union(*fields.values())


def test_crds_refuse_bad_resources(plain):
    both = [
        ("secretName", ""), ("secretName", "../other"), ("secretName", None),
        ("image", "two words"), ("image", "i" * 512), ("command", ["sh"]),
        ("resources", {"limits": {"cpu": "much"}}), ("resources", {"limits": {"cpu": -1}}),
        ("nodeSelector", {"disk": 1}), ("tolerations", [{"effect": "Never"}]),
    ]
    of_models = [
        ("provider", "é" * 32), ("model", "é" * 128), ("stallTimeout", 0),
        ("maxTokens", -1), ("maxTokens", 10**8 + 1), ("maxTokens", "many"), ("idleTimeout", -1),
        ("idleTimeout", 1.5), ("idleTimeout", 31536001), ("contextTokens", 10**9 + 1),
        ("dailyTokens", -1), ("concurrency", 0), ("concurrency", 65537), ("extra", "{}"),
        ("aliases", "claude-*"), ("aliases", ["a,b"]), ("passModel", "yes"),
        ("providerTools", [""]), ("providerTools", ["t" * 256]),
    ]
    of_channels = [
        ("type", "irc"), ("type", None), ("targetModel", "a b"), ("allowFrom", [1]),
        ("allowFrom", ["a,b"]), ("allowFrom", ["U" * 65]), ("allowFrom", ["U"] * 257),
    ]
    good = [(model("m", "s"), of_models), (channel("c", "s", type="slack"), of_channels)]
    for resource, own in good:
        for field, value in both + own:
            bad = json.dumps(changed(resource, {f"spec/{field}": value}))
            done = plain.kubectl("create", "--dry-run=server", "-f", "-", stdin=bad, check=False)
            assert done.returncode != 0 and f"spec.{field}" in done.stderr, (field, value)


def test_crd_refuses_bad_clients(plain):
    bad = [
        ("tokenSha256", "tb-the-token-itself"), ("tokenSha256", ["0" * 63]),
        ("tokenSha256", ["0" * 64] * 5), ("serviceAccount", "a/b/c"), ("serviceAccount", ""),
        ("serviceAccount", "system:serviceaccount:a:b"), ("dailyUsd", -1),
        ("monthlyUsd", 10**9 + 1), ("concurrency", 65537), ("models", ["a,b"]),
    ]
    assert_refused(plain, [
        (client("a.b"), "metadata.name"),
        *((client("c", **{field: value}), f"spec.{field}") for field, value in bad),
    ])


# ---- The admission policy ----

POD = "spec/template/spec"
CONTAINER = f"{POD}/containers/0"
MOUNT = f"{CONTAINER}/volumeMounts/0"
SECRET = f"{POD}/volumes/0/secret"


def job(kind="llm", image=None):
    """As the controller creates it."""
    noun = "model" if kind == "llm" else "channel"
    labels = {
        "app.kubernetes.io/part-of": "sycophant", "tightbeam.dev/type": kind,
        f"tightbeam.dev/{noun}": "main",
    }
    names = ["TIGHTBEAM_CONTROLLER_ADDR", f"TIGHTBEAM_{noun.upper()}_NAME", "TIGHTBEAM_JOB_ID"]
    container = {
        "name": "job", "image": image or IMAGES[kind],
        **({"args": ["--idle-timeout", "300"]} if kind == "llm" else {}),
        "env": [{"name": name, "value": "x"} for name in names],
        "resources": {"requests": {"cpu": "10m", "memory": "32Mi"}},
        "securityContext": {
            "allowPrivilegeEscalation": False, "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        },
        "volumeMounts": [
            {"name": "credential", "mountPath": f"/run/secrets/{kind}", "readOnly": True},
        ],
    }
    pod = {
        "restartPolicy": "Never", "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        "securityContext": {
            "runAsNonRoot": True, "runAsUser": 65534, "runAsGroup": 65534,
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "volumes": [{"name": "credential", "secret": {"secretName": "key", "optional": True}}],
        "containers": [container],
    }
    return {
        "apiVersion": "batch/v1", "kind": "Job",
        "metadata": {
            "name": f"tightbeam-{kind}-main-0123456789", "labels": labels,
            "annotations": {"tightbeam.dev/revision": "0123456789abcdef"},
        },
        "spec": {
            "backoffLimit": 0, "podReplacementPolicy": "Failed", "ttlSecondsAfterFinished": 30,
            "template": {"metadata": {"labels": dict(labels)}, "spec": pod},
        },
    }


def changed(original, changes):
    """A copy with a value at each path. None removes, + appends, and ~ stands for a key's slash."""
    result = copy.deepcopy(original)
    for path, value in changes.items():
        *steps, last = (int(s) if s.isdigit() else s.replace("~", "/") for s in path.split("/"))
        parent = result
        for step in steps:
            parent = parent[step]
        if last == "+":
            parent.append(value)
        elif value is None:
            del parent[last]
        else:
            parent[last] = value
    return result


def wait_for_policy(namespace, name="tightbeam-jobs"):
    def is_in_force():
        [refusal] = verdicts(namespace, [job(image="other")], namespace.account())
        return f"ValidatingAdmissionPolicy '{name}'" in (refusal or "")

    eventually(is_in_force, f"{name} is in force")


def stray(place, owner, fields):
    return [({f"{place}/{key}": value}, f"{owner}{key} may not") for key, value in fields.items()]


RUN = {"exec": {"command": ["/usr/bin/tightbeam", "logs", "/run/secrets/llm/api-key"]}}
OTHER = {"name": "other", "image": IMAGES["llm"]}
OWNER = {"apiVersion": "tightbeam.dev/v1", "kind": "TightbeamModel", "name": "main", "uid": "1"}
LABELS = "spec/template/metadata/labels"

# Changes that Kubernetes itself would take, each with words of the policy's refusal.
VARIATIONS = [
    *stray(CONTAINER, "the container's ", {
        "command": ["/usr/bin/tightbeam", "chat"], "workingDir": "/run/secrets/llm",
        "envFrom": [{"secretRef": {"name": "key"}}], "lifecycle": {"postStart": RUN},
        "livenessProbe": RUN, "readinessProbe": RUN, "startupProbe": RUN,
        "ports": [{"containerPort": 9090}], "stdin": True, "tty": True,
    }),
    *stray(POD, "the pod's ", {
        "initContainers": [OTHER], "imagePullSecrets": [{"name": "key"}], "hostNetwork": True,
        "hostPID": True, "hostIPC": True, "hostUsers": False, "shareProcessNamespace": True,
        "hostAliases": [{"ip": "192.0.2.1", "hostnames": ["provider.test"]}],
        "dnsConfig": {"nameservers": ["192.0.2.1"]}, "hostname": "a", "subdomain": CONTROLLER,
        "nodeName": "node", "runtimeClassName": "other", "affinity": VALUES["affinity"],
        "priorityClassName": "system-node-critical", "activeDeadlineSeconds": 5,
    }),
    *stray("spec/template/metadata", "the pod's metadata.", {"finalizers": ["a.test/stay"]}),
    ({"spec/template/metadata/annotations": {"a.test/inject": "1"}}, "a.test/inject may not"),
    *stray("spec", "the Job's ", {"managedBy": "a.test/other", "activeDeadlineSeconds": 5}),
    *stray("metadata", "the Job's metadata.", {
        "finalizers": ["a.test/stay"],
    }),
    *(({"metadata/ownerReferences": [OWNER | change]}, "ownerReferences may") for change in [
        {"apiVersion": "v1"}, {"kind": "TightbeamClient"}, {"blockOwnerDeletion": True},
    ]),
    ({f"{POD}/serviceAccountName": CONTROLLER}, "the pod's serviceAccount"),
    ({f"{POD}/containers/+": OTHER}, "one container"),
    ({f"{CONTAINER}/name": "other"}, "called job"),
    ({f"{CONTAINER}/image": "busybox"}, "the image busybox is not allowed"),
    ({f"{CONTAINER}/image": IMAGES["llm"] + "-x"}, "is not allowed"),
    ({f"{CONTAINER}/image": f"tightbeam-controller:{VERSION}"}, "is not allowed"),
    ({f"{CONTAINER}/args": ["chat", "--token-file=/run/secrets/llm/api-key"]}, "args"),
    ({f"{CONTAINER}/args": ["--idle-timeout", "1", "-c", "/run/secrets/llm/api-key"]}, "args"),
    ({f"{CONTAINER}/args": ["--idle-timeout", "$(TIGHTBEAM_JOB_ID)"]}, "args"),
    ({f"{CONTAINER}/args": ["--idle-timeout", "1\n"]}, "args"),
    ({f"{CONTAINER}/args": ["logs", "1"]}, "args"),
    *(
        ({f"{CONTAINER}/env/+": {"name": name, "value": "/"}}, "env may set only")
        for name in ("TIGHTBEAM_SECRETS_DIR", "SSL_CERT_FILE", "SSLKEYLOGFILE", "GRPC_TRACE")
    ),
    ({f"{CONTAINER}/env/+": {
        "name": "HTTPS_PROXY", "valueFrom": {"secretKeyRef": {"name": "key", "key": "api-key"}},
    }}, "no valueFrom"),
    ({f"{POD}/volumes/+": {"name": "second", "secret": {"secretName": "other"}}}, "one volume"),
    ({f"{POD}/volumes": None, f"{CONTAINER}/volumeMounts": None}, "one volume"),
    *(
        ({f"{POD}/volumes/0": {"name": "credential", **source}}, "that a Secret")
        for source in (
            {"hostPath": {"path": "/"}}, {"configMap": {"name": "a"}},
            {"persistentVolumeClaim": {"claimName": "tightbeam-history"}},
            {"projected": {"sources": [{"serviceAccountToken": {"path": "api-key"}}]}},
        )
    ),
    ({f"{SECRET}/items": [{"key": "api-key", "path": "model"}]}, "no items"),
    ({f"{SECRET}/defaultMode": 0o755}, "the default mode"),
    ({f"{MOUNT}/mountPath": "/etc/tightbeam"}, "the only mount"),
    ({f"{MOUNT}/subPath": "api-key"}, "the only mount"),
    ({f"{MOUNT}/subPathExpr": "$(TIGHTBEAM_JOB_ID)"}, "the only mount"),
    ({f"{MOUNT}/readOnly": None}, "the only mount"),
    ({f"{CONTAINER}/volumeMounts/+": {"name": "credential", "mountPath": "/usr"}}, "only mount"),
    ({f"{CONTAINER}/terminationMessagePath": "/run/secrets/llm/api-key"}, "terminationMessagePath"),
    ({f"{CONTAINER}/terminationMessagePolicy": "FallbackToLogsOnError"}, "Policy must keep"),
    ({f"{POD}/automountServiceAccountToken": True}, "automountServiceAccountToken must"),
    ({f"{POD}/automountServiceAccountToken": None}, "automountServiceAccountToken must"),
    ({f"{POD}/enableServiceLinks": None}, "enableServiceLinks must"),
    ({f"{POD}/securityContext": None}, "the pod's securityContext"),
    ({f"{POD}/securityContext/runAsUser": 0}, "the pod's securityContext"),
    ({f"{POD}/securityContext/supplementalGroups": [0]}, "the pod's securityContext"),
    ({f"{CONTAINER}/securityContext": None}, "the container's securityContext"),
    ({f"{CONTAINER}/securityContext/runAsUser": 0}, "the container's securityContext"),
    ({f"{CONTAINER}/securityContext/capabilities/add": ["NET_RAW"]}, "container's securityContext"),
    ({f"{POD}/dnsPolicy": "Default"}, "dnsPolicy"),
    ({f"{POD}/schedulerName": "other"}, "schedulerName"),
    ({f"{POD}/terminationGracePeriodSeconds": 10**6}, "terminationGracePeriodSeconds"),
    ({f"{LABELS}/app.kubernetes.io~name": CONTROLLER}, "the labels of"),
    ({f"{LABELS}/app.kubernetes.io~part-of": "other"}, "the labels of"),
    ({f"{LABELS}/tightbeam.dev~type": None}, "the labels of"),
    ({"metadata/labels/other": "x"}, "the labels of"),
    ({"metadata/labels/tightbeam.dev~type": None}, "must be llm or channel"),
    ({"metadata/labels/tightbeam.dev~type": "other"}, "must be llm or channel"),
    ({"metadata/annotations/other": "x"}, "name it in the chart's policy.allowedAnnotations"),
    ({"metadata/name": "backup"}, "the name must"),
    ({"spec/parallelism": 100}, "parallelism"),
    ({"spec/parallelism": 1}, "completions"),
    ({"spec/completions": 100}, "completions"),
    ({"spec/completions": 1, "spec/completionMode": "Indexed"}, "completionMode"),
    ({"spec/suspend": True}, "suspend"),
    ({"spec/manualSelector": True,
      "spec/selector": {"matchLabels": {"app.kubernetes.io/part-of": "sycophant"}}},
     "manualSelector"),
    ({"spec/backoffLimit": None}, "backoffLimit must"),
    ({f"{POD}/restartPolicy": "OnFailure"}, "restartPolicy Never"),
    ({"spec/podReplacementPolicy": None}, "podReplacementPolicy Failed"),
    ({"spec/ttlSecondsAfterFinished": None}, "ttlSecondsAfterFinished 30"),
]


def test_policy_accepts_the_controllers_jobs(plain):
    optional = {
        f"{CONTAINER}/resources": POD_FIELDS["resources"],
        f"{POD}/nodeSelector": POD_FIELDS["nodeSelector"],
        f"{POD}/tolerations": POD_FIELDS["tolerations"],
        f"{CONTAINER}/env": [
            {"name": name, "value": "x"}
            for name in ("TIGHTBEAM_CONTROLLER_CA", "HTTPS_PROXY", "NO_PROXY")
        ],
    }
    jobs = [changed(job(kind), changes) for kind in IMAGES for changes in ({}, optional)]
    jobs += [changed(job(), {f"{CONTAINER}/args/1": seconds}) for seconds in ("0", "31536000")]
    assert_accepted(plain, jobs, plain.account())


@pytest.mark.parametrize("kind", IMAGES)
def test_policy_refuses_each_variation(plain, kind):
    other = "channel" if kind == "llm" else "llm"
    variations = VARIATIONS + [
        ({f"{CONTAINER}/image": IMAGES[other]}, f"is not allowed for {kind} Jobs"),
        ({f"{MOUNT}/mountPath": f"/run/secrets/{other}"}, f"at /run/secrets/{kind}"),
    ]
    cases = [(changed(job(kind), changes), words) for changes, words in variations]
    assert_refused(plain, cases, plain.account())


def test_no_job_may_mount_the_signing_key_or_the_consoles_token(plain, charted):
    def cases(image, *names):
        path = f"{POD}/volumes/0/secret/secretName"
        return [(changed(job(image=image), {path: name}), "no Job may mount it") for name in names]

    made = "tightbeam-signing-key", "tightbeam-console", "sh.helm.release.v1.tightbeam.v1"
    assert_refused(plain, cases(None, *made), plain.account())
    assert_refused(charted, cases("own/llm:2", *made, "own-key", "operator"), charted.account())


def test_policy_admits_what_the_values_add_to_a_job_and_no_more(api_cluster, plain):
    namespace = api_cluster.namespace("added")
    context = {"runAsUser": 1000680000, "supplementalGroups": [7]}
    fields = {
        "priorityClassName": "high", "runtimeClassName": "gvisor", "affinity": VALUES["affinity"],
        "imagePullSecrets": [{"name": "registry"}],
    }
    note = {"a.test/note": 'it\'s "<é>"\n\\'}
    install(namespace, {
        "clusterAssignsIds": True,
        "policy": {"allowedAnnotations": ["autopilot.gke.io/*", "a.test/seen"]},
        "jobs": fields | {
            "podLabels": {"team": "blue"}, "podAnnotations": note, "podSecurityContext": context,
        },
    })
    wait_for_policy(namespace, "tightbeam-jobs.added")
    written = json.loads(namespace.get("configmap", CONTROLLER)["data"]["job-pod.json"])
    context |= {"runAsNonRoot": True, "seccompProfile": {"type": "RuntimeDefault"}}
    fields["securityContext"] = context
    assert written == fields | {"labels": {"team": "blue"}, "annotations": note}

    notes = "spec/template/metadata/annotations"
    usual = changed(job(), {f"{POD}/{key}": value for key, value in fields.items()} | {
        f"{LABELS}/team": "blue", notes: note | {"a.test/seen": "1"},
        "metadata/annotations/autopilot.gke.io~warden-version": "1",
    })
    assert_accepted(namespace, [usual], namespace.account())
    assert_refused(namespace, [(changed(usual, {path: value}), words) for path, value, words in (
        (f"{POD}/priorityClassName", "system-node-critical", "priorityClassName must"),
        (f"{POD}/runtimeClassName", None, "runtimeClassName must"),
        (f"{POD}/imagePullSecrets/0/name", "key", "imagePullSecrets must"),
        (f"{POD}/securityContext/runAsUser", 65534, "securityContext must"),
        (f"{LABELS}/team", "red", "the labels of"),
        (f"{notes}/a.test~note", "other", "annotation a.test/note may"),
        (f"{notes}/a.test~seen-too", "1", "annotation a.test/seen-too may"),
    )], namespace.account())


def test_policy_leaves_other_users_alone(plain):
    jobs = [changed(job(), changes) for changes, _ in VARIATIONS]
    assert_accepted(plain, jobs)

    other = f"{CONTROLLER}-2"
    plain.kubectl(
        "create", "rolebinding", other, f"--role={CONTROLLER}", f"--user={plain.account(other)}"
    )
    eventually(
        lambda: verdicts(plain, [job(image="busybox")], plain.account(other)) == [None],
        "another account can run any image",
    )


def test_each_installation_has_its_own_images(plain, charted):
    own = [job("llm", "own/llm:2"), job("channel", "own/chat:2")]
    own += [job(kind, VALUES["allowedImages"][0]) for kind in IMAGES]
    assert_accepted(charted, own, charted.account())
    assert_refused(charted, [(job(), "is not allowed")], charted.account())
    assert_refused(plain, [(each, "is not allowed") for each in own], plain.account())
    assert_accepted(plain, [job()], plain.account())
