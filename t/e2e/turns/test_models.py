"""Which model a turn goes to."""

import grpc
import pytest

from harness.contract import pb
from harness.sandbox import model


@pytest.fixture
def serve(sandbox, provider):
    """Starts a controller whose models have one credential and differ in their token limit."""

    def start(names, **settings):
        models = [
            model(name, secret_dir="secrets/main", max_tokens=100 + i)
            for i, name in enumerate(names)
        ]
        return sandbox.controller(provider, {"models": models, **settings}).start()

    return start


@pytest.mark.parametrize("names, settings, chosen", [
    (["b", "default", "a", "z"], {"default_model": "z"}, "z"),
    (["b", "default", "a"], {}, "default"),
    (["b", "a", "c"], {}, "a"),
])
def test_the_model_of_a_turn_that_names_none(serve, provider, names, settings, chosen):
    controller = serve(names, **settings)
    controller.agent().ask("hi")
    assert names[provider.last.max_tokens - 100] == chosen
    assert controller.history().events("turn")[0]["model"] == chosen


def test_the_model_is_remembered_per_conversation_across_a_restart(serve, provider):
    controller = serve(["a", "b"])
    controller.agent().ask("one", model="b")
    agent = controller.restart()
    agent.ask("two")
    agent.ask("three", conversation="other")
    assert [request.max_tokens for request in provider.requests] == [101, 101, 100]


def test_an_unknown_model_is_refused_with_the_names_that_exist(serve):
    controller = serve(["alpha", "beta"])
    status = controller.agent().start("hi", model="gamma").status()
    assert status.code() == grpc.StatusCode.FAILED_PRECONDITION
    assert all(name in status.details() for name in ("alpha", "beta", "gamma"))
    assert controller.history().lines() == []


def test_with_no_models_a_turn_is_refused(serve):
    agent = serve([]).agent()
    assert agent.models() == []
    assert agent.start("hi").status().code() == grpc.StatusCode.FAILED_PRECONDITION


def test_list_models_shows_the_settings(sandbox):
    fields = {"provider": "anthropic", "model": "claude-sonnet-5-5", "description": "Good at code"}
    controller = sandbox.controller(changes={"models": [model("b", **fields), model("a")]})
    listed = controller.start().agent().models()
    assert listed == [pb.ModelInfo(name="a"), pb.ModelInfo(name="b", **fields)]
