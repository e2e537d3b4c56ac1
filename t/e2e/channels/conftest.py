import pytest


@pytest.fixture(params=["alone", "runtime", "sidecar"])
def answering(request, sandbox, slack, provider):
    """A controller or a sidecar whose chat is answered by one of our agents."""
    if request.param != "sidecar":
        controller = sandbox.chat_controller(slack, provider).start()
        controller.wait_online()
        if request.param == "runtime":
            sandbox.grpc_runtime(controller)
        return controller
    entry = {"name": "chat", "type": "slack", "secret_dir": "chat", "target_model": "default"}
    daemon = sandbox.daemon(provider, {"channels": [entry]})
    (daemon.dir / "chat").mkdir()
    for key, value in slack.keys.items():
        (daemon.dir / "chat" / key).write_text(value)
    daemon.start().wait_online()
    sandbox.real_runtime(daemon)
    return daemon
