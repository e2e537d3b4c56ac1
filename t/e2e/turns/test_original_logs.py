"""Logs in the format of the Rust original load as they are."""

import json

from harness import ROOT, every_provider
from harness.dialogue import plain

SAMPLES = ROOT / "t/samples/original"


def continue_log(controller, provider, data):
    """Runs a turn on top of `data`, and returns what the provider got of the old part."""
    history = controller.history()
    history.write(data)
    assert controller.agent().ask("next") == "OK"
    assert history.read().startswith(data)
    old = provider.last.dialogue[:-1]

    controller.restart().ask("last")
    assert provider.last.dialogue[:-3] == old
    return old


@every_provider
def test_a_sidecars_log(controller, provider):
    old = continue_log(controller, provider, (SAMPLES / "sidecar.ndjson").read_bytes())
    assert old[1][:2] == ("image", "image/png") and len(old.pop(1)[2]) == 69
    note = {"content": 'colour: red — "café" 🟥\n', "path": "notes/colour.txt"}
    assert plain(old) == [
        ("user", "Which colour is this? Put it in notes/colour.txt."),
        ("assistant", "It is red. I will look for the folder first."),
        ("call", "list_directory", {"path": "."}),
        ("call", "bash", {"command": "ls notes"}),
        ("result", ".profile\nREADME.md"),
        ("result", "stderr:\nls: cannot access 'notes': No such file or directory\nexit code: 2"),
        ("call", "bash", {"command": "mkdir notes"}),
        ("result", "exit code: 0"),
        ("call", "write_file", note),
        ("result", "wrote 29 bytes to notes/colour.txt"),
        ("assistant", "Saved: the image is one red pixel 🟥."),
    ]
    assert controller.history().chain_breaks() == list(range(1, 10))


def test_only_the_failed_call_of_a_sidecars_log_is_flagged(controller, provider):
    continue_log(controller, provider, (SAMPLES / "sidecar.ndjson").read_bytes())
    sent = [block for message in provider.last.body["messages"] for block in message["content"]]
    assert [block["tool_use_id"] for block in sent if block.get("is_error")] == ["toolu_02"]


@every_provider
def test_a_controllers_log_with_several_agents(controller, provider):
    router_log = controller.history().router()
    picks = (SAMPLES / "router.ndjson").read_bytes()
    router_log.write(picks)
    data = (SAMPLES / "controller-multi-agent.ndjson").read_bytes()
    old = continue_log(controller, provider, data)
    assert plain(old[:7]) == [
        ("user", "How many orders are open?"),
        ("call", "bash", {"command": "grep -c open orders.csv"}),
        ("result", "42\nexit code: 0"),
        ("assistant", "[research]: There are 42 open orders."),
        ("user", "Put that in one line for the team."),
        ("assistant", "[writer]: Team: 42 orders still need us."),
        ("user", "Shorter, please."),
    ]
    # The last two answers are neighbours, which a provider may need merged.
    assert old[7:] in (
        [("assistant", "writer"), ("assistant", "42 orders open.")],
        [("assistant", "writer\n\n42 orders open.")],
    )
    assert router_log.read() == picks

    before = provider.last.dialogue
    provider.reply("research")
    assert controller.agent().ask("who?", agent="router") == "research"
    assert provider.last.dialogue == before + [("assistant", "OK"), ("user", "who?")]
    old_picks, added, _ = router_log.read().rsplit(b"\n", 2)
    assert old_picks + b"\n" == picks and json.loads(added)["content"][0]["text"] == "research"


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
