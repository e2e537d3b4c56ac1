"""What the Kubernetes API server refuses, and what it adds to a Job."""

import copy
import re
import uuid
from typing import Any, Callable

from .refusal import Json, Refusal, require

# The controller's Role: the verbs for each API group and resource.
ROLE = {
    ("batch", "jobs"): {"create", "get", "list", "watch", "delete"},
    ("tightbeam.dev", "tightbeammodels"): {"get", "list", "watch"},
    ("tightbeam.dev", "tightbeamchannels"): {"get", "list", "watch"},
    ("tightbeam.dev", "tightbeamclients"): {"get", "list", "watch"},
}
# What the chart adds to it with status.enabled.
STATUS_ROLE = {
    (group, f"{plural}/status"): {"patch"} for group, plural in ROLE if group == "tightbeam.dev"
}

_LABEL = r"[a-z0-9]([-a-z0-9]*[a-z0-9])?"
_SUBDOMAIN = rf"{_LABEL}(\.{_LABEL})*"
_WORD = r"[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?"
_KEY = rf"({_SUBDOMAIN}/)?{_WORD}"
_QUANTITY = r"[+-]?[0-9.]+([eE][-+]?[0-9]+|[numkMGTPE]|[KMGTPE]i)?"


class _Quantity:
    """A number, or a string such as "32Mi"."""


# The part of a Job's schema that a controller of ours has a use for. "*" stands for any key.
_TEXTS = {"*": str}
_METADATA = {"name": str, "namespace": str, "labels": _TEXTS, "annotations": _TEXTS}
_CONTAINER = {
    "name": str, "image": str, "command": [str], "args": [str],
    "env": [{"name": str, "value": str}],
    "resources": {"requests": {"*": _Quantity}, "limits": {"*": _Quantity}},
    "securityContext": {
        "allowPrivilegeEscalation": bool, "readOnlyRootFilesystem": bool,
        "capabilities": {"drop": [str]},
    },
    "volumeMounts": [{"name": str, "mountPath": str, "readOnly": bool}],
}
_POD = {
    "restartPolicy": str, "automountServiceAccountToken": bool, "enableServiceLinks": bool,
    "securityContext": {
        "runAsNonRoot": bool, "runAsUser": int, "runAsGroup": int, "seccompProfile": {"type": str},
    },
    "nodeSelector": _TEXTS, "terminationGracePeriodSeconds": int,
    "priorityClassName": str, "runtimeClassName": str,
    "affinity": {"podAntiAffinity": {
        "requiredDuringSchedulingIgnoredDuringExecution": [{"topologyKey": str}],
    }},
    "topologySpreadConstraints": [{"maxSkew": int, "topologyKey": str, "whenUnsatisfiable": str}],
    "imagePullSecrets": [{"name": str}],
    "tolerations": [
        {"key": str, "operator": str, "value": str, "effect": str, "tolerationSeconds": int},
    ],
    "volumes": [{"name": str, "secret": {"secretName": str, "optional": bool}}],
    "containers": [_CONTAINER],
}
_OWNER = {"apiVersion": str, "kind": str, "name": str, "uid": str, "controller": bool}
_JOB = {
    "apiVersion": str, "kind": str, "metadata": _METADATA | {"ownerReferences": [_OWNER]},
    "spec": {
        "backoffLimit": int, "podReplacementPolicy": str, "ttlSecondsAfterFinished": int,
        "template": {"metadata": _METADATA, "spec": _POD},
    },
}


def selector(text: str) -> Callable[[Json], bool]:
    """Takes terms of the forms KEY, !KEY, KEY=VALUE and KEY!=VALUE."""
    terms = []
    for term in filter(None, text.split(",")):
        match = re.fullmatch(
            rf"(?P<not>!)?(?P<key>{_KEY})(?(not)|((?P<op>==?|!=)(?P<value>({_WORD})?))?)", term
        )
        if not match:
            raise Refusal(f"unable to parse requirement: {term}")
        terms.append(match)

    def holds(term: re.Match[str], labels: Json) -> bool:
        if term["op"]:
            return (labels.get(term["key"]) == term["value"]) != (term["op"] == "!=")
        return (term["key"] in labels) != bool(term["not"])

    return lambda found: all(holds(term, found["metadata"].get("labels", {})) for term in terms)


def _decode(value: Any, schema: Any, place: str) -> None:
    """An unknown field is refused, as with fieldValidation=Strict, so that a typo fails a test."""
    complaint = f'Job in version "v1" cannot be handled as a Job: {place}'
    if schema is _Quantity:
        require(re.fullmatch(_QUANTITY, str(value)), f"{complaint} is no quantity")
        return
    expected = schema if isinstance(schema, type) else type(schema)
    require(type(value) is expected, f"{complaint} has the wrong type")
    if expected is list:
        for index, item in enumerate(value):
            _decode(item, schema[0], f"{place}[{index}]")
    elif expected is dict:
        for key, member in value.items():
            require(key in schema or "*" in schema, f"{complaint} has the unknown field {key}")
            _decode(member, schema.get(key, schema.get("*")), f"{place}.{key}".lstrip("."))


def _faults(job: Json) -> list[str]:
    """The path of each field that validation refuses."""
    metadata, spec = job.get("metadata", {}), job.get("spec", {})
    template = spec.get("template", {})
    pod, name = template.get("spec", {}), metadata.get("name", "")
    volumes = [volume.get("name") for volume in pod.get("volumes", [])]

    def are_labels(labels: Json) -> bool:
        return all(
            re.fullmatch(_KEY, key) and re.fullmatch(f"({_WORD})?", value)
            for key, value in labels.items()
        )

    at = "spec.template.spec"
    checks = [
        ("metadata.name", re.fullmatch(_SUBDOMAIN, name)),
        ("metadata.labels", are_labels(metadata.get("labels", {}))),
        ("metadata.annotations", are_labels(dict.fromkeys(metadata.get("annotations", {}), ""))),
        ("spec.backoffLimit", spec.get("backoffLimit", 0) >= 0),
        ("spec.podReplacementPolicy",
         spec.get("podReplacementPolicy") in (None, "Failed", "TerminatingOrFailed")),
        # The name becomes one of the pod's labels.
        ("spec.template.labels",
         len(name) <= 63 and are_labels(template.get("metadata", {}).get("labels", {}))),
        (f"{at}.restartPolicy", pod.get("restartPolicy") in ("Never", "OnFailure")),
        (f"{at}.nodeSelector", are_labels(pod.get("nodeSelector", {}))),
        (f"{at}.containers", pod.get("containers")),
    ]
    for i, volume in enumerate(pod.get("volumes", [])):
        secret = volume.get("secret", {})
        checks.append((f"{at}.volumes[{i}].secret.secretName", secret.get("secretName")))
    for i, container in enumerate(pod.get("containers", [])):
        place = f"{at}.containers[{i}]"
        checks.append((f"{place}.name", re.fullmatch(_LABEL, container.get("name", ""))))
        checks.append((f"{place}.image", container.get("image")))
        for j, variable in enumerate(container.get("env", [])):
            checks.append((f"{place}.env[{j}].name", variable.get("name")))
        for j, mount in enumerate(container.get("volumeMounts", [])):
            checks.append((f"{place}.volumeMounts[{j}].name", mount.get("name") in volumes))
    return [path for path, holds in checks if not holds]


def admit_job(sent: Json) -> Json:
    """Returns the Job as it is stored. Raises Refusal."""
    _decode(sent, _JOB, "")
    require(sent.get("apiVersion", "batch/v1") == "batch/v1", "the API version does not match")
    name = sent.get("metadata", {}).get("name", "")
    for path in _faults(sent):
        raise Refusal(f'Job.batch "{name}" is invalid: {path}: Invalid value', 422)

    job = copy.deepcopy(sent) | {"status": {}}
    uid = job["metadata"]["uid"] = str(uuid.uuid4())
    job["spec"] = {"parallelism": 1, "completions": 1, "backoffLimit": 6} | job["spec"]
    job["spec"]["selector"] = {"matchLabels": {"batch.kubernetes.io/controller-uid": uid}}
    template = job["spec"]["template"]
    labels = template.setdefault("metadata", {}).setdefault("labels", {})
    for prefix in ("", "batch.kubernetes.io/"):
        labels |= {f"{prefix}controller-uid": uid, f"{prefix}job-name": name}
    template["spec"].setdefault("terminationGracePeriodSeconds", 30)
    for volume in template["spec"].get("volumes", []):
        volume["secret"]["defaultMode"] = 0o644
    for container in template["spec"]["containers"]:
        for variable in container.get("env", []):
            if variable.get("value") == "":
                del variable["value"]
    return job
