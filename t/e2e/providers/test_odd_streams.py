"""What a person and a tool get of the odd streams that compatible servers send."""

import json

from fakes.dialect import data_event
from fakes.script import End, Finish, Raw, ToolCall
from harness import every_provider, openai_only
from harness.contract import pb
from harness.real_runtime import say


def calls(*fragments):
    """The steps of a Chat stream with an event for each (index, id, name, arguments)."""
    deltas = [
        {"tool_calls": [{"index": index, "id": id, "function": {"name": name, "arguments": text}}]}
        for index, id, name, text in fragments
    ]
    choices = [{"delta": delta} for delta in deltas] + [{"finish_reason": "tool_calls"}]
    return [Raw(data_event({"choices": [choice]})) for choice in choices] + [End()]


@openai_only
def test_a_command_runs_once_however_its_call_is_sent(sandbox, daemon, provider):
    sandbox.real_runtime(daemon)
    runs = sandbox.dir / "runs"
    whole = json.dumps({"command": f"true\necho ran >> {runs}"})
    for name, fragments in {
        "one id at two indexes": [(0, "a", "bash", whole), (1, "a", "bash", whole)],
        "sent twice": [(0, "b", "bash", whole), (0, "b", "bash", whole)],
        "changing ids": [(0, "c", "bash", ""), (0, "d", "", whole[:5]), (0, "e", "", whole[5:])],
        "cumulative": [(0, "f", "bash", whole[:end]) for end in range(1, len(whole) + 1)],
        "a raw newline": [(0, "g", "bash", whole.replace("\\n", "\n"))],
    }.items():
        runs.write_text("")
        provider.reply(*calls(*fragments))
        assert (say(daemon), runs.read_text()) == ("OK\n", "ran\n"), name


@openai_only
def test_a_task_goes_on_after_arguments_that_cannot_be_read(sandbox, daemon, provider):
    sandbox.real_runtime(daemon)
    provider.reply(ToolCall("bash", f'{{"command": "touch {sandbox.dir}/guessed"'))
    provider.reply(ToolCall("bash", {"command": f"touch {sandbox.dir}/meant"}))
    assert say(daemon) == "OK\n"
    assert (sandbox.dir / "meant").exists() and not (sandbox.dir / "guessed").exists()
    (*_, told), (*_, result) = provider.last.dialogue[1:3]
    assert "not valid JSON" in told["error"] and "Call the tool again" in result


@every_provider
def test_a_person_gets_whole_characters_and_no_reasoning(sandbox, daemon, provider):
    sandbox.real_runtime(daemon)
    provider.reply("\n<thi", "nk>They want", " a face.</think>\n\n", "a\ud83d", "\ude00b")
    assert say(daemon) == "a😀b\n"


@openai_only
def test_half_a_sentence_is_never_a_whole_answer(agent, provider):
    provider.reply("The first", Finish("model_context_window_exceeded"))
    assert agent.start("go").complete().stop_reason == pb.MAX_TOKENS
    for reason, kind in ("network_error", "OTHER"), ("novelty", "OTHER"), ("sensitive", "INPUT"):
        provider.reply("The first", Finish(reason))
        error = agent.start("go on").error()
        assert pb.TurnError.Kind.Name(error.kind) == kind and reason in error.message
