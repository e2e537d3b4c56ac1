"""What the fake API server keeps: one namespace's objects, and the history of their changes."""

import copy
import threading
import uuid
from dataclasses import dataclass
from typing import Callable, Optional, TypeVar

from . import DEADLINE
from .refusal import Json

T = TypeVar("T")
MOMENT = "2026-01-02T03:04:05Z"  # Every timestamp.


@dataclass(frozen=True)
class Kind:
    group: str
    name: str

    @property
    def plural(self) -> str:
        return self.name.lower() + "s"

    @property
    def header(self) -> Json:
        return {"kind": self.name, "apiVersion": f"{self.group}/v1"}


JOBS = Kind("batch", "Job")
MODELS = Kind("tightbeam.dev", "TightbeamModel")
CHANNELS = Kind("tightbeam.dev", "TightbeamChannel")
CLIENTS = Kind("tightbeam.dev", "TightbeamClient")
KINDS = JOBS, MODELS, CHANNELS, CLIENTS


@dataclass(frozen=True)
class Event:
    version: int
    kind: Kind
    type: str
    object: Json


def name_of(found: Json) -> str:
    return found["metadata"]["name"]


class Store:
    """Objects are never changed in place. Hold `changed` to make several calls one step."""

    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.events: list[Event] = []
        self.version = 1000
        self.oldest = 0  # A watch or a `continue` from before this version has expired.
        self._objects: dict[Kind, dict[str, Json]] = {kind: {} for kind in KINDS}

    def get(self, kind: Kind, name: str) -> Optional[Json]:
        return self._objects[kind].get(name)

    def all(self, kind: Kind) -> list[Json]:
        with self.changed:
            return sorted(self._objects[kind].values(), key=name_of)

    def put(self, kind: Kind, new: Json) -> Json:
        """Creates or replaces an object."""
        new = kind.header | copy.deepcopy(new)
        with self.changed:
            old = self.get(kind, name_of(new))
            metadata = new["metadata"]
            if old:
                if "status" in old:
                    new.setdefault("status", old["status"])
                metadata["uid"] = old["metadata"]["uid"]
                metadata["generation"] = old["metadata"]["generation"]
                metadata["generation"] += old.get("spec") != new.get("spec")
            metadata.setdefault("uid", str(uuid.uuid4()))
            metadata.setdefault("generation", 1)
            metadata["creationTimestamp"] = MOMENT
            self._objects[kind][name_of(new)] = new
            return self._record(kind, "MODIFIED" if old else "ADDED", new)

    def remove(self, kind: Kind, name: str) -> None:
        with self.changed:
            self._record(kind, "DELETED", copy.deepcopy(self._objects[kind].pop(name)))

    def _record(self, kind: Kind, type: str, found: Json) -> Json:
        self.version += 1
        found["metadata"]["resourceVersion"] = str(self.version)
        self.events.append(Event(self.version, kind, type, found))
        self.changed.notify_all()
        return found

    def delete_job(self, name: str, policy: str) -> Optional[Json]:
        """Returns the Job if a finalizer keeps it for now; the kubelet deals with that."""
        with self.changed:
            job = self._objects[JOBS][name]
            if policy == "Background":
                self.remove(JOBS, name)
                return None
            finalizers = ["foregroundDeletion" if policy == "Foreground" else "orphan"]
            if job["metadata"].get("finalizers") == finalizers:
                return job
            marks = {"deletionTimestamp": MOMENT, "finalizers": finalizers}
            return self.put(JOBS, job | {"metadata": job["metadata"] | marks})

    def compact(self) -> None:
        """Moves on, as writes to other kinds make it, and forgets every earlier version."""
        with self.changed:
            self.version += 1
            self.oldest = self.version

    def wait(self, condition: Callable[[], Optional[T]]) -> T:
        """Returns what `condition` gives, once that is true."""
        with self.changed:
            found = self.changed.wait_for(condition, DEADLINE)
        assert found, "the cluster never came to the state that was waited for"
        return found
