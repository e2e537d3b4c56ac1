"""Logs in the format of the Rust original load as they are."""

import collections
import re

from harness import ROOT, every_provider

SAMPLES = ROOT / "t/samples/original"


def continue_log(controller, provider, data):
    """Runs a turn on top of `data`, and returns what the provider got of the old part."""
    history = controller.history()
    history.write(data)
    assert controller.agent().ask("next") == "OK"
    assert history.path.read_bytes().startswith(data)
    old = provider.last.dialogue[:-1]

    controller.restart().ask("last")
    assert provider.last.dialogue[:-3] == old
    return old


@every_provider
def test_a_sidecars_log(controller, provider):
    old = continue_log(controller, provider, (SAMPLES / "sidecar.ndjson").read_bytes())
    kinds = collections.Counter(item[0] for item in old)
    assert kinds == {"user": 1, "image": 1, "assistant": 2, "call": 4, "result": 4}
    assert (old[1][1], len(old[1][2])) == ("image/png", 69)
    assert old[-3][3] == {"content": 'colour: red — "café" 🟥\n', "path": "notes/colour.txt"}
    assert old[-1] == ("assistant", "Saved: the image is one red pixel 🟥.")
    assert controller.history().chain_breaks() == list(range(1, 10))


@every_provider
def test_a_controllers_log_with_several_agents(controller, provider):
    router_log = controller.history().path.with_name("router.ndjson")
    router_log.write_bytes((SAMPLES / "router.ndjson").read_bytes())
    data = (SAMPLES / "controller-multi-agent.ndjson").read_bytes()
    old = continue_log(controller, provider, data)
    # The last two answers are neighbours, which a provider may need merged.
    said = "\n".join(item[1] for item in old if item[0] == "assistant")
    expected = r"There are 42 open orders\.\n.*Team: 42 .*\nwriter\n+42 orders open\.$"
    assert re.search(expected, said)
    assert [item[0] for item in old[:4]] == ["user", "call", "result", "assistant"]


@every_provider
def test_the_originals_oddities(controller, provider):
    data = (
        b'{"ts":"noon","role":"user","content":[{"type":"text","text":"go"}],"novelty":1}\n'
        b"\n"
        b'{"ts":"","role":"assistant","content":[{"type":"thinking","text":"hm"},'
        b'{"type":"text","text":""}],"tool_calls":[{"id":"a","name":"bash","input":null},'
        b'{"id":"b","name":"bash","input":""}]}\n'
    )
    old = continue_log(controller, provider, data)
    a, b = (None, None) if provider.name == "gemini" else "ab"  # It pairs them by order.
    assert old[:3] == [("user", "go"), ("call", a, "bash", {}), ("call", b, "bash", {})]
    assert [item[:2] for item in old[3:]] == [("result", a), ("result", b)]
