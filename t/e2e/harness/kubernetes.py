"""A controller with the "kubernetes" launcher, in a fake cluster whose node runs the real Job."""

import contextlib
import functools
import re
import secrets
import signal
from pathlib import Path
from typing import Any, Iterator, Optional

from fakes.certificates import Authority
from fakes.kubernetes import FakeApiServer
from fakes.kubernetes_kubelet import Kubelet, Pod
from fakes.kubernetes_store import CHANNELS, CLIENTS, JOBS, MODELS, name_of
from fakes.refusal import Json

from . import config
from .agent import Agent
from .controller import Controller
from .process import Process

NAMESPACE = "agents"
LLM_IMAGE, CHANNEL_IMAGE = "tightbeam-llm-job:test", "tightbeam-channel-job:test"
ABSENT_IMAGE = "absent:1"  # Not on the node, so its pod stays pending.
ECHO = {"provider": "echo"}


def container(job: Json) -> Json:
    return job["spec"]["template"]["spec"]["containers"][0]


def variables(job: Json) -> dict[str, str]:
    return {each["name"]: each.get("value", "") for each in container(job)["env"]}


class FakeCluster:
    """It starts with the model "main", whose Secret "key" holds the controller's credentials."""

    def __init__(self, controller: Controller, authority: Authority, host: str) -> None:
        self.controller = controller
        self.api = FakeApiServer(authority.server_context(), NAMESPACE, host)
        self.store = self.api.store
        self.containers: list[Process] = []
        self.kubelet = Kubelet(self.store, controller.dir / "pods", {
            LLM_IMAGE: functools.partial(self._run, "llm"),
            CHANNEL_IMAGE: functools.partial(self._run, "channel"),
        })
        self.secret = {key.name: key.read_text() for key in controller.credentials().path.iterdir()}
        self.kubelet.set_secret("key", self.secret)
        self.apply_model("main")

        self.account = controller.dir / "account"
        self.account.mkdir()
        (self.account / "ca.crt").write_bytes(authority.ca.read_bytes())
        (self.account / "namespace").write_text(NAMESPACE)
        self._tokens: list[str] = []
        self.rotate_token()
        self._host = host
        self.admit(controller)

    def admit(self, controller: Controller) -> None:
        """Makes it a controller of this cluster, as for a further replica."""
        controller.env |= {
            "KUBERNETES_SERVICE_HOST": self._host, "KUBERNETES_SERVICE_PORT": str(self.api.port),
        }
        controller.configure({"launcher": "kubernetes", "models": None, "kubernetes": {
            "account_dir": self.account, "controller": f"http://{controller.address}",
            "llm_job_image": LLM_IMAGE, "channel_job_image": CHANNEL_IMAGE,
        }})

    def _run(self, role: str, root: Path, args: list[str], env: dict[str, str]) -> Process:
        """A pod has no mounts of its own here, so the image's file names paths under `root`."""
        assert "//127.0.0.1:" in env["TIGHTBEAM_CONTROLLER_ADDR"]
        path = root / "tightbeam.conf"
        job = {"type": role, "secret_dir": f"run/secrets/{role}"}
        path.write_text(config.render({"job": job}))
        self.containers.append(Process(path, *args, env=env))
        return self.containers[-1]

    # ---- The controller ----

    def start(self, changes: Optional[config.Settings] = None) -> Agent:
        """Returns once the controller serves."""
        self.controller.configure(changes or {})
        self.controller.start().log.wait("info server: serving: ")
        return self.controller.agent()

    def wait_catalog(self, models: int, channels: int = 0, since: int = 0) -> None:
        line = f"info master: the catalog has {models} models and {channels} channels"
        self.controller.log.wait(line, since)

    @contextlib.contextmanager
    def changing(self) -> Iterator[None]:
        """For one change to the resources; ends once the controller has it."""
        mark = self.controller.log.mark()
        yield
        self.wait_catalog(len(self.store.all(MODELS)), len(self.store.all(CHANNELS)), mark)

    def rotate_token(self) -> None:
        """The old token is refused from now on."""
        self._tokens.append(secrets.token_urlsafe(600))
        (self.account / "token.new").write_text(self._tokens[-1])
        (self.account / "token.new").rename(self.account / "token")
        self.api.token = self._tokens[-1]

    # ---- Resources, with no schema to check them; None removes a field ----

    def apply_model(self, name: str, **fields: Any) -> Json:
        spec = config.changed({"secretName": "key"}, fields)
        return self.store.put(MODELS, {"metadata": {"name": name}, "spec": spec})

    def apply_channel(self, name: str, **fields: Any) -> Json:
        """Its pod stays pending unless `image` is given, as None for the default."""
        usual = {"type": "discord", "secretName": "bot", "image": ABSENT_IMAGE}
        spec = config.changed(usual, fields)
        return self.store.put(CHANNELS, {"metadata": {"name": name}, "spec": spec})

    def apply_client(self, name: str, **spec: Any) -> Json:
        return self.store.put(CLIENTS, {"metadata": {"name": name}, "spec": spec})

    # ---- Jobs ----

    def created(self) -> list[Json]:
        """Every Job that there has been, oldest first."""
        return [e.object for e in self.store.events if e.kind == JOBS and e.type == "ADDED"]

    def wait_created(self, count: int = 1) -> Json:
        """Returns the `count`th Job, once it has been created."""
        return self.store.wait(lambda: self.created()[count - 1:])[0]

    def jobs(self) -> list[str]:
        """The names of those that exist."""
        return list(map(name_of, self.store.all(JOBS)))

    def wait_gone(self, job: Json) -> None:
        self.store.wait(lambda: name_of(job) not in self.jobs())

    def wait_finished(self, job: Json, condition: str) -> None:
        def conditions() -> list[Json]:
            found = self.store.get(JOBS, name_of(job))
            return found["status"].get("conditions", []) if found else []

        self.store.wait(lambda: any(each["type"] == condition for each in conditions()))

    def wait_deleted(self, job: Json) -> None:
        """Waits until the controller has deleted the Job together with its pod."""
        self.controller.log.wait(f"info launcher: deleted Job {name_of(job)}")
        self.wait_gone(job)
        for request in self.api.requests(JOBS, "delete"):
            assert (request.body or request.query)["propagationPolicy"] == "Foreground"

    def delete_job(self, job: Json, policy: str = "Foreground") -> None:
        """As an administrator."""
        self.store.delete_job(name_of(job), policy)

    def pod(self, job: Json) -> Pod:
        """Waits until the Job has one."""
        return self.store.wait(lambda: self.kubelet.pods.get(name_of(job)))

    # ---- Teardown; each returns what is wrong ----

    def close_node(self) -> list[str]:
        self.kubelet.close()
        problems = [f"the pod of {name} was orphaned" for name in self.kubelet.orphans]
        for each in self.containers:
            each.signal(signal.SIGTERM)
        for each in self.containers:
            # A pod may have ended in any way, also by a signal that came before its handler.
            with contextlib.suppress(AssertionError):
                each.wait()
            if each.running:
                problems.append("a Job outlived SIGTERM")
            problems += each.close()
        return problems

    def close_api(self) -> list[str]:
        self.api.close()
        problems = [f"the API server refused a request: {each}" for each in self.api.refusals]
        logs = "".join(each.log.text for each in self.controller.runs + self.containers)
        if any(token[:16] in logs for token in self._tokens):
            problems.append("the account's token is in a log")
        for job in filter(None, (each.body for each in self.api.requests(JOBS, "create"))):
            shown = f"{logs}{job['metadata']}{job['spec']['template']['metadata']}"
            job_id = variables(job)["TIGHTBEAM_JOB_ID"]
            if job_id[:10] in shown or job_id[-10:] in shown:
                problems.append(f"the id of {name_of(job)} is in a name, a label or a log")
        return problems


def expected_job(
    cluster: FakeCluster, job: Json, type: str, name: str, image: str, secret: str
) -> Json:
    """The whole Job for a resource with no options. What is random is taken from `job`."""
    noun = "model" if type == "llm" else "channel"
    job_id = variables(job)["TIGHTBEAM_JOB_ID"]
    revision = job["metadata"]["annotations"]["tightbeam.dev/revision"]
    assert re.fullmatch(f"tightbeam-{type}-{name}-[0-9a-f]{{10}}", name_of(job))
    assert re.fullmatch("[0-9a-f]{32}", job_id) and re.fullmatch("[0-9a-f]{16}", revision)
    labels = {
        "app.kubernetes.io/part-of": "sycophant", "tightbeam.dev/type": type,
        f"tightbeam.dev/{noun}": name,
    }
    env = {
        "TIGHTBEAM_CONTROLLER_ADDR": f"http://{cluster.controller.address}",
        f"TIGHTBEAM_{noun.upper()}_NAME": name, "TIGHTBEAM_JOB_ID": job_id,
    }
    mount = {"name": "credential", "mountPath": f"/run/secrets/{type}", "readOnly": True}
    pod = {
        "restartPolicy": "Never", "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        "securityContext": {
            "runAsNonRoot": True, "runAsUser": 65534, "runAsGroup": 65534,
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "volumes": [{"name": "credential", "secret": {"secretName": secret, "optional": True}}],
        "containers": [{
            "name": "job", "image": image,
            **({"args": ["--idle-timeout", "300"]} if type == "llm" else {}),
            "env": [{"name": key, "value": value} for key, value in env.items()],
            "resources": {
                "requests": {"cpu": "10m", "memory": "32Mi"}, "limits": {"memory": "512Mi"},
            },
            "securityContext": {
                "allowPrivilegeEscalation": False, "readOnlyRootFilesystem": True,
                "capabilities": {"drop": ["ALL"]},
            },
            "volumeMounts": [mount],
        }],
    }
    return JOBS.header | {
        "metadata": {
            "name": name_of(job), "labels": labels,
            "annotations": {"tightbeam.dev/revision": revision},
        },
        "spec": {
            "backoffLimit": 0, "podReplacementPolicy": "Failed", "ttlSecondsAfterFinished": 30,
            "template": {"metadata": {"labels": labels}, "spec": pod},
        },
    }
