"""What the controller's account does, and what the admission policy keeps it from."""

import copy

import pytest

from harness.tiny_llm import GREETING

from . import each_install
from .installation import model, of_model, secret

pytestmark = each_install


@pytest.fixture(scope="module")
def job(tightbeam, tiny):
    """A Job that the controller created and that worked, fit to be created again."""
    tightbeam.apply(secret("rights", tiny), model("rights", "rights"))
    assert tightbeam.agent.ask("hi", model="rights", conversation="rights") == GREETING
    made = tightbeam.only("jobs", of_model("rights"))
    labels = made["metadata"]["labels"]
    made["metadata"] = {"name": "tightbeam-llm-rights-0123456789", "labels": labels}
    made["spec"]["template"]["metadata"] = {"labels": labels}
    del made["spec"]["selector"], made["status"]
    return made


def create_as_controller(tightbeam, job):
    account = tightbeam.namespace.account()
    return tightbeam.namespace.send(
        "create", "--dry-run=server", f"--as={account}", objects=[job], check=False
    )


def add_command(pod):
    pod["containers"][0]["command"] = ["/usr/bin/tightbeam"]


def change_image(pod):
    pod["containers"][0]["image"] = "node.test/other:1"


def add_secret(pod):
    pod["volumes"].append({"name": "second", "secret": {"secretName": "second"}})


@pytest.mark.parametrize("change, word", [
    (add_command, "command"), (change_image, "image"), (add_secret, "Secret"),
])
def test_the_policy_admits_the_controllers_job_but_not_one_that_differs(
    tightbeam, job, change, word
):
    admitted = create_as_controller(tightbeam, job)
    assert admitted.returncode == 0, admitted.stderr
    changed = copy.deepcopy(job)
    change(changed["spec"]["template"]["spec"])
    refused = create_as_controller(tightbeam, changed)
    assert refused.returncode != 0
    assert "ValidatingAdmissionPolicy" in refused.stderr
    assert word in refused.stderr.partition("denied request")[2]


def test_the_audit_log_has_no_request_for_a_secret_and_none_refused(tightbeam, job):
    tightbeam.namespace.kubectl("delete", "tbm", "rights")
    tightbeam.wait_no_job(of_model("rights"))
    assert {(event["verb"], event["objectRef"]["resource"]) for event in tightbeam.audit()} == {
        ("list", "tightbeammodels"), ("watch", "tightbeammodels"),
        ("list", "tightbeamchannels"), ("watch", "tightbeamchannels"),
        ("list", "jobs"), ("watch", "jobs"), ("create", "jobs"), ("delete", "jobs"),
    }
    assert tightbeam.overreach() == []
