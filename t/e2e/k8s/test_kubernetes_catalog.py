"""Resources become the catalog."""

import json

import grpc
import pytest

from fakes.kubernetes import encode
from fakes.kubernetes_store import CHANNELS, JOBS, MODELS
from fakes.script import HttpError, Usage
from harness import figures
from harness.contract import pb
from harness.kubernetes import ABSENT_IMAGE, variables
from harness.waiting import becomes_true


@pytest.mark.parametrize("kind", [MODELS, CHANNELS, JOBS], ids=lambda kind: kind.plural)
def test_nothing_is_served_until_every_kind_has_been_read(sandbox, cluster, kind):
    gate = cluster.api.gate("list", kind)
    controller = cluster.controller
    controller.configure({"metrics.listen": sandbox.free_address()})
    agent = controller.start().agent()
    for other in {MODELS, CHANNELS, JOBS} - {kind}:
        cluster.api.wait_request("watch", other)

    with pytest.raises(grpc.RpcError) as listing:
        agent.models()
    job = controller.stand_in_job(job_id="0" * 32)
    for call in (listing.value, agent.start("hi").status(), job.ask_for_turn()):
        assert call.code() == grpc.StatusCode.UNAVAILABLE
    assert not agent.is_serving()
    assert [figures.get(controller, path)[0] for path in ("/readyz", "/healthz")] == [503, 200]

    gate.open()
    controller.log.wait("info server: serving: 1 models, 0 channels, 0 adopted Jobs")
    assert agent.is_serving() and figures.get(controller, "/readyz")[0] == 200
    assert controller.history().lines() == []


def test_a_controller_that_cannot_read_the_cluster_still_quits(cluster):
    gate = cluster.api.gate("list", MODELS)
    cluster.controller.start()
    gate.wait_request()
    cluster.controller.quit()


def test_models_are_listed_as_they_come_change_and_go(cluster):
    agent = cluster.start()
    info = {"provider": "openai", "model": "m-1", "description": 'Good at <code> & "é😀"\n'}
    with cluster.changing():
        cluster.apply_model("a.b", **info)
    assert agent.models() == [pb.ModelInfo(name="a.b", **info), pb.ModelInfo(name="main")]
    with cluster.changing():
        cluster.apply_model("a.b", model="m-2")
    with cluster.changing():
        cluster.store.remove(MODELS, "main")
    assert agent.models() == [pb.ModelInfo(name="a.b", model="m-2")]
    refusal = agent.start("hi", model="main").status()
    assert refusal.code() == grpc.StatusCode.FAILED_PRECONDITION and "a.b" in refusal.details()
    assert cluster.created() == []


def test_a_long_description_is_cut_between_characters(cluster):
    cluster.apply_model("main", description="é" * 600)
    assert cluster.start().models()[0].description == "é" * 511


def test_a_kind_that_is_not_installed_counts_as_empty(cluster):
    cluster.api.script("list", CHANNELS, HttpError(404, body=b"404 page not found\n"))
    gate = cluster.api.gate("list", CHANNELS)
    assert cluster.start().ask("hi") == "OK"
    cluster.controller.log.expect("error watch: .*tightbeamchannels")
    with cluster.changing():
        cluster.apply_channel("chat")
        gate.open()


def test_a_models_settings_reach_its_job_with_numbers_intact(cluster):
    extra = {"seed": 2**63 - 1, "low": -(2**53) - 1, "temperature": 0.1, "stop": ["<a>"]}
    cluster.apply_model("main", image=ABSENT_IMAGE, model="m-1", maxTokens=77, extra=extra)
    turn = cluster.start().start("hi")
    job_id = variables(cluster.wait_created())["TIGHTBEAM_JOB_ID"]
    given = cluster.controller.stand_in_job(job_id=job_id).answer("OK").model_config
    assert (given.model, given.max_tokens) == ("m-1", 77)
    assert json.loads(given.extra_json) == extra and "0.1," in given.extra_json
    assert turn.text() == "OK"


def test_daily_tokens_is_a_budget(cluster):
    cluster.apply_model("main", dailyTokens=1)
    agent = cluster.start()
    agent.ask("one")
    assert agent.start("two").error().code == 429


def test_prices_give_an_answer_its_cost(cluster, provider):
    cluster.apply_model("main", prices=[{"match": "*", "input": 3, "output": 15, "cachedInput": 1}])
    provider.reply("OK", usage=Usage(input=3000, output=100, cached=2000))
    cluster.start().ask("one")
    assert cluster.controller.history().records()[-1]["cost_usd"] == 0.0065


def test_concurrency_holds_turns_back(cluster, provider):
    cluster.apply_model("main", concurrency=1)
    agent = cluster.start()
    reply = provider.hold("Hel")
    first = agent.start("one")
    first.next_delta()
    second = agent.start("two", conversation="b")
    assert becomes_true(lambda: figures.model_status(cluster.controller)["turns"]["waiting"] == 1)
    assert len(provider.requests) == 1
    reply.finish()
    assert (first.text(), second.text()) == ("Hel", "OK")


# The model's fields, and a word of the cause.
UNUSABLE = [
    ({"model": "\u201cbig\u201d"}, "spec.model is not a model's name: it is in quotes"),
    ({"dailyTokens": 1.5}, "spec.dailyTokens must be a whole number"),
    ({"secretName": None}, "secretName"),
    ({"secretName": 5}, "secretName"),
    ({"extra": {"base_url": "http://127.0.0.1:1"}}, "base_url"),
    ({"extra": {"a": "x" * 8192}}, "extra"),
    ({"extra": [1]}, "extra"),
    ({"model": "é" * 128}, "model"),
    ({"description": 5}, "description"),
    ({"image": "x" * 2000}, "image"),
    ({"maxTokens": 0}, "maxTokens"),
    ({"maxTokens": "many"}, "maxTokens"),
    ({"concurrency": 65537}, "concurrency"),
    ({"contextTokens": 10**9 + 1}, "contextTokens"),
    ({"dailyTokens": 2**64}, "dailyTokens"),
    ({"prices": [{"match": "*", "input": 3}]}, "prices"),
    ({"idleTimeout": -1}, "idleTimeout"),
    ({"aliases": "claude-*"}, "aliases"),
    ({"aliases": [f"{i:0100}" for i in range(21)]}, "aliases"),
    ({"passModel": "true"}, "passModel"),
    ({"providerTools": [5]}, "providerTools"),
    ({"nodeSelector": {f"key{i}": "x" * 60 for i in range(70)}}, "nodeSelector"),
]


def test_an_unusable_model_is_listed_and_its_turns_say_why(cluster):
    for number, (fields, _) in enumerate(UNUSABLE):
        cluster.apply_model(f"bad{number}", **fields)
    agent = cluster.start()
    log = cluster.controller.log
    log.allow('error watch: .*"bad')
    with cluster.changing(), cluster.api.unseen(MODELS):
        cluster.apply_model("second")

    assert len(agent.models()) == len(UNUSABLE) + 2
    for number, (_, word) in enumerate(UNUSABLE):
        error = agent.start("hi", model=f"bad{number}", conversation=f"c{number}").error()
        assert (error.code, error.kind) == (500, pb.TurnError.CONFIG) and word in error.message
        assert len(log.find(f'error watch: .*"bad{number}".*{word}')) == 1
    assert cluster.created() == []

    with cluster.changing():
        cluster.apply_model("bad0")
    assert agent.ask(conversation="c0") == "OK"


@pytest.mark.parametrize("extra", [b'{"a\\u0000":1}', b'{"a":' + b"[" * 3000 + b"]" * 3000 + b"}"],
                         ids=["NUL in a key", "deep"])
def test_an_extra_that_the_parser_cannot_take_spoils_only_its_own_model(cluster, extra):
    """A real API server stores and serves both."""
    def with_extra(document):
        return encode(document).replace(b'"HERE"', extra)

    def model(name):
        spec = {"secretName": "key", "extra": "HERE"}
        return {"metadata": {"name": name, "uid": name, "resourceVersion": "1"}, "spec": spec}

    items = [model("listed"), *cluster.store.all(MODELS)]
    listing = {"items": items, "metadata": {"resourceVersion": str(cluster.store.version)}}
    cluster.api.script("list", MODELS, HttpError(200, body=with_extra(listing)))
    agent = cluster.start()
    cluster.api.inject(MODELS, with_extra({"type": "ADDED", "object": model("watched")}))
    cluster.wait_catalog(3)
    for name in ("listed", "watched"):
        cluster.controller.log.expect(f'error watch: .*"{name}".*extra')
        assert "extra" in agent.start("hi", model=name, conversation=name).error().message
    assert agent.ask("hi", model="main") == "OK"


def test_a_model_with_no_image_at_all_says_so(cluster):
    error = cluster.start({"kubernetes.llm_job_image": None}).start("hi").error()
    assert (error.code, error.kind) == (500, pb.TurnError.CONFIG) and "image" in error.message
    cluster.controller.log.expect('error watch: .*"main".*image')


def test_models_past_the_limit_are_left_out_with_an_error(cluster):
    for number in range(1030):
        cluster.apply_model(f"z{number:04}")
    agent = cluster.start()
    cluster.controller.log.expect("error watch: .*1024")
    assert len(agent.models()) == 1024 and agent.ask("hi", model="main") == "OK"
