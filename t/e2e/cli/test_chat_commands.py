"""The commands of the prompt of `tightbeam chat`."""

from fakes.images import png
from fakes.script import Finish, HttpError
from harness import BINARY
from harness.process import run
from harness.sandbox import model
from harness.terminal import Terminal


def at_terminal(controller):
    return Terminal(BINARY, "chat", "--controller", controller.address)


def test_commands_are_not_sent_and_paths_are(controller, provider):
    with at_terminal(controller) as terminal:
        for line, reply in (
            ("/help", "/conversation [NAME]"), ("/modle big", "/modle is not a command"),
            ("/quit now", "takes nothing"), ("/image", "needs a file"),
            ("/retry", "nothing to retry"), ("/conversation a b", "write another"),
            ("/etc/hosts is broken", "OK\n"), ("//help me", "OK\n"), ("// a comment", "OK\n"),
        ):
            terminal.enter(line)
            terminal.expect(reply)
        terminal.enter("/exit")
        assert terminal.wait() == 0
    assert controller.history().texts()[::2] == ["/etc/hosts is broken", "/help me", "// a comment"]


def test_arguments_and_piped_input_are_never_commands(controller, provider):
    run("chat", "--controller", controller.address, "/help")
    run("chat", "--controller", controller.address, stdin="/quit\n")
    assert controller.history().texts()[::2] == ["/help", "/quit"]


def test_retry_sends_the_message_and_its_image_once_more(sandbox, controller, provider):
    (sandbox.dir / "a.png").write_bytes(png())
    provider.reply(HttpError(403, "Not yet"))
    with at_terminal(controller) as terminal:
        terminal.enter(f"/image {sandbox.dir}/a.png")
        terminal.enter("look")
        terminal.expect("Not yet")
        terminal.enter("/retry")
        terminal.expect("OK\n")
        terminal.enter("/retry")
        terminal.expect("nothing to retry")
        assert terminal.leave() == 0
    assert len(provider.requests) == 2
    assert provider.last.dialogue == [("image", "image/png", png()), ("user", "look")]


def test_retry_after_an_empty_answer_asks_the_model_again(controller, provider):
    provider.reply(Finish())
    with at_terminal(controller) as terminal:
        terminal.enter("hi")
        terminal.expect("answer was empty")
        terminal.enter("/retry")
        terminal.expect("OK\n")
        assert terminal.leave() == 0
    assert len(provider.requests) == 2


def test_the_model_and_the_conversation_can_be_changed(sandbox, provider):
    models = [model("main"), model("other", secret_dir="secrets/main", max_tokens=77)]
    controller = sandbox.controller(provider, {"models": models, "default_model": "main"}).start()
    with at_terminal(controller) as terminal:
        for line in "one", "/new", "/model other", "two", "/conversation default", "three":
            terminal.enter(line)
        terminal.enter("/model")
        terminal.expect('the model "other"')
        assert terminal.leave() == 0
    one, two, three = provider.requests
    assert one.max_tokens != 77 and (two.max_tokens, two.dialogue) == (77, [("user", "two")])
    assert three.dialogue == [("user", "one"), ("assistant", "OK"), ("user", "three")]
