"""Stands in for the Job controller, the garbage collector and the kubelet: a pod is a process."""

import contextlib
import os
import re
import secrets
import shutil
import signal
import threading
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Callable, Iterator, Optional

from .kubernetes_store import JOBS, Store, name_of
from .refusal import Json

# Starts an image's entry point, given the pod's root directory, the arguments and the environment.
# The result has signal(NUMBER), and exit_status(), which waits.
Image = Callable[[Path, list[str], dict[str, str]], Any]


@dataclass
class Pod:
    job: Json
    root: Path
    env: dict[str, str] = field(default_factory=dict)
    process: Any = None  # None if it could not start.
    is_running: bool = False
    was_signalled: bool = False


def expand(text: str, variables: dict[str, str]) -> str:
    """$(NAME) is replaced if it is known, and $$ is a dollar."""
    return re.sub(
        r"\$\$|\$\(([^)]*)\)", lambda m: "$" if m[0] == "$$" else variables.get(m[1], m[0]), text
    )


def _project(directory: Path, data: dict[str, str]) -> None:
    """Each key is a link through ..data, which one rename moves to the new version."""
    version = directory / f"..2026_01_02_03_04_05.{secrets.randbelow(10**9)}"
    version.mkdir(parents=True)
    for key, value in data.items():
        (version / key).write_text(value)
    (directory / "..data_tmp").symlink_to(version.name)
    os.rename(directory / "..data_tmp", directory / "..data")
    for key in data.keys() - set(os.listdir(directory)):
        (directory / key).symlink_to(f"..data/{key}")
    for name in set(os.listdir(directory)) - {*data, "..data", version.name}:
        (shutil.rmtree if name.startswith("..") else os.unlink)(directory / name)


def _mounts(pod: Pod) -> list[tuple[Path, Json]]:
    """Each directory, with the reference to its Secret."""
    spec = pod.job["spec"]["template"]["spec"]
    volumes = {volume["name"]: volume["secret"] for volume in spec.get("volumes", [])}
    mounts = spec["containers"][0].get("volumeMounts", [])
    return [(pod.root / each["mountPath"].lstrip("/"), volumes[each["name"]]) for each in mounts]


class Kubelet:
    """A pod whose image is not in `images` stays pending. A failed pod is not replaced."""

    def __init__(self, store: Store, directory: Path, images: dict[str, Image]) -> None:
        self.pods: dict[str, Pod] = {}  # Every one that there has been, by its Job's name.
        self.orphans: list[str] = []  # The Jobs that were deleted without their running pods.
        self._store = store
        self._directory = directory
        self.images = images
        self._secrets: dict[str, dict[str, str]] = {}
        self._is_paused = self._is_closed = False
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def set_secret(self, name: str, data: dict[str, str]) -> None:
        """Returns once the running pods can see it."""
        with self._store.changed:
            self._secrets[name] = data
            for pod in self.pods.values():
                for directory, secret in _mounts(pod):
                    if pod.is_running and secret["secretName"] == name:
                        _project(directory, data)

    def evict(self, name: str) -> None:
        """Deletes the running pod of this Job, and leaves the Job."""
        with self._store.changed:
            self._report(self.pods[name], {"ready": 0, "terminating": 1})
            self.pods[name].process.signal(signal.SIGTERM)

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Meanwhile no pod is started or stopped, and no finalizer removed."""
        with self._store.changed:
            self._is_paused = True
        yield
        with self._store.changed:
            self._is_paused = False
            self._store.changed.notify_all()

    def close(self) -> None:
        """Leaves the processes to the caller, and reports no more of them."""
        with self._store.changed:
            self._is_closed = True
            self._store.changed.notify_all()
        self._thread.join()

    def _run(self) -> None:
        with self._store.changed:
            while not self._is_closed:
                before = self._store.version
                if not self._is_paused:
                    self._reconcile()
                if self._store.version == before:
                    self._store.changed.wait()

    def _reconcile(self) -> None:
        for job in self._store.all(JOBS):
            name, finalizers = name_of(job), job["metadata"].get("finalizers")
            is_running = name in self.pods and self.pods[name].is_running
            if finalizers == ["orphan"] and is_running:
                self.orphans.append(name)
                self._store.remove(JOBS, name)
            elif finalizers and not is_running:
                self._store.remove(JOBS, name)
            elif not finalizers and not job["status"]:
                self._start(job)
        for name, pod in self.pods.items():
            job = self._store.get(JOBS, name)
            is_wanted = name in self.orphans or job and "finalizers" not in job["metadata"]
            if pod.is_running and not is_wanted and not pod.was_signalled:
                pod.was_signalled = True
                pod.process.signal(signal.SIGTERM)
                self._store.changed.notify_all()

    def _start(self, job: Json) -> None:
        pod = self.pods[name_of(job)] = Pod(job, self._directory / job["metadata"]["uid"])
        container = job["spec"]["template"]["spec"]["containers"][0]
        image: Optional[Image] = self.images.get(container["image"])
        for directory, secret in _mounts(pod):
            if secret["secretName"] not in self._secrets and not secret.get("optional"):
                image = None
            _project(directory, self._secrets.get(secret["secretName"], {}))
        if image:
            env = pod.env
            for variable in container.get("env", []):
                env[variable["name"]] = expand(variable.get("value", ""), env)
            args = [expand(each, env) for each in container.get("args", [])]
            pod.process, pod.is_running = image(pod.root, args, env), True
            threading.Thread(target=self._follow, args=(pod,), daemon=True).start()
        self._report(pod, {"active": 1, "ready": int(pod.is_running)})

    def _follow(self, pod: Pod) -> None:
        if pod.process.exit_status() == 0:
            count, types, reason = "succeeded", ("SuccessCriteriaMet", "Complete"), {}
        else:
            count, types = "failed", ("FailureTarget", "Failed")
            reason = {"reason": "BackoffLimitExceeded"}
        conditions = [{"type": each, "status": "True", **reason} for each in types]
        with self._store.changed:
            pod.is_running = False
            self._report(pod, {"conditions": conditions[:1], "ready": 0})
            self._report(pod, {"conditions": conditions, "ready": 0, count: 1})
            self._store.changed.notify_all()

    def _report(self, pod: Pod, status: Json) -> None:
        job = self._store.get(JOBS, name_of(pod.job))
        if job and "finalizers" not in job["metadata"] and not self._is_closed:
            self._store.put(JOBS, job | {"status": status})
