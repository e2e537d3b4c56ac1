"""Images, from the agent to the log and the provider."""

import base64

from fakes import images
from fakes.script import ToolCall
from harness import every_provider
from harness.contract import image, pb, result, tool, user

SAMPLES = {
    "image/png": images.png(),
    "image/jpeg": images.JPEG,
    "image/gif": images.GIF,
    "image/webp": images.WEBP,
}


def images_sent(provider):
    return [item[1:] for item in provider.last.dialogue if item[0] == "image"]


@every_provider
def test_each_type_reaches_the_provider_also_after_a_restart(controller, agent, provider):
    agent.ask(user("Look", *[image(data, kind) for kind, data in SAMPLES.items()]))
    taken = [s for s in SAMPLES.items() if (provider.name, s[0]) != ("gemini", "image/gif")]
    assert images_sent(provider) == taken
    assert controller.history().records()[1]["content"][1] == {
        "type": "image", "media_type": "image/png", "data": base64.b64encode(images.png()).decode(),
    }
    controller.restart().ask("again")
    assert images_sent(provider) == taken


def test_the_bytes_decide_the_type_not_the_label(agent, provider):
    agent.ask(user(image(images.GIF, "image/png")))
    assert images_sent(provider) == [("image/gif", images.GIF)]


def test_an_image_larger_than_grpcs_default_message_passes(agent, provider):
    large = images.png(2300, 2300)
    assert len(large) > 4 << 20
    agent.ask(user(image(large)))
    assert images_sent(provider) == [("image/png", large)]


@every_provider
def test_a_tool_result_may_hold_an_image(agent, provider):
    provider.reply(ToolCall("bash", {}, id="t1"), ToolCall("bash", {}, id="t2"))
    agent.ask("go", tools=[tool()])
    agent.ask(result("t1", image(images.png())), result("t2", "ok"))
    assert images_sent(provider) == [("image/png", images.png())]


def test_an_image_that_the_provider_cannot_take_does_not_end_the_conversation(agent, provider):
    ending = agent.start(user("Look", image(images.png(8001, 1)))).ending()
    if ending.HasField("error"):
        assert ending.error.kind == pb.TurnError.INPUT
        provider.refusals.clear()
    assert agent.ask("next") == "OK"
    assert images_sent(provider) == []
