"""A Job's whole life, and the manual's first turn, after each way of installing."""

from harness.tiny_llm import GREETING

from . import each_install
from .installation import CONTROLLER, model, name_of, of_model, secret
from .site import DEPLOY
from .tool import eventually

SELECTOR = of_model("tiny")


@each_install
def test_a_job_answers_exits_when_idle_is_cleaned_up_and_is_followed_by_another(tightbeam, tiny):
    pod_events = tightbeam.namespace.watch("pods", SELECTOR)
    tightbeam.apply(secret("tiny", tiny), model("tiny", "tiny", idleTimeout=2))

    turn = tightbeam.agent.start("Hello", model="tiny")
    assert turn.text() == GREETING
    assert turn.streamed == GREETING and len(turn.events) > 2

    tightbeam.wait_no_job(SELECTOR)
    pods = [event["object"] for event in pod_events()]
    (first,) = set(map(name_of, pods))
    assert first.startswith("tightbeam-llm-tiny-")
    assert pods[-1]["status"]["containerStatuses"][0]["state"]["terminated"]["exitCode"] == 0
    assert any(
        pod["status"]["phase"] == "Succeeded" and "deletionTimestamp" not in pod["metadata"]
        for pod in pods
    ), "the pod did not exit by itself"

    assert tightbeam.agent.ask("Hello again", model="tiny") == GREETING
    assert name_of(tightbeam.only("pods", SELECTOR)) != first
    assert tightbeam.history("default").texts() == ["Hello", GREETING, "Hello again", GREETING]
    assert tightbeam.overreach() == []


@each_install
def test_the_manuals_first_turn_works_from_inside_the_controllers_pod(tightbeam):
    kubectl, example = tightbeam.namespace.kubectl, DEPLOY / "examples/echo.yaml"
    inside = "exec", f"deployment/{CONTROLLER}", "--", "tightbeam"
    kubectl("apply", "-f", example)
    eventually(lambda: "echo" in tightbeam.catalog(), "the catalog has the example")
    chat = kubectl(*inside, "chat", "--model", "echo", "--conversation", "first", "hello")
    assert chat.stdout == "hello\n"
    assert "echo" in kubectl(*inside, "status").stdout
    kubectl("delete", "-f", example)
