"""Other people's gRPC clients, directly, over TLS and through nginx; and ours behind nginx."""

import contextlib
import json
import os
import subprocess

import pytest

from fakes import DEADLINE
from harness import ROOT, nginx, outside_tool
from harness.agent import Agent
from harness.channels import SUBSCRIBED
from harness.contract import SERVICE
from harness.process import run
from harness.stand_in_channel import connect, controller_with_channel

TOKEN = "an-agents-token-0123456789"
TEXT = "word " * 200_000  # Far more than a stream's first window.
REQUEST = json.dumps({"messages": [{"role": "user", "content": [{"text": {"text": TEXT}}]}]})


def ask_grpcio(address, ca):
    with contextlib.closing(Agent(address, token=TOKEN, ca=ca)) as agent:
        return agent.ask(TEXT)


def ask_grpc_js(address, ca):
    modules = os.path.join(outside_tool("TB_TEST_SDK_DIR"), "node_modules")
    return subprocess.check_output(
        ["node", ROOT / "t/sdk/grpc.js", address, TOKEN, *([ca] if ca else [])], input=REQUEST,
        env={"PATH": os.environ["PATH"], "NODE_PATH": modules}, text=True, timeout=DEADLINE,
    )


def ask_grpcurl(address, ca):
    output = subprocess.check_output(
        [outside_tool("TB_TEST_GRPCURL"), *(["-cacert", ca] if ca else ["-plaintext"]),
         "-H", f"authorization: Bearer {TOKEN}", "-d", "@", address, f"{SERVICE}/Turn"],
        input=REQUEST, env={}, text=True, timeout=DEADLINE,
    )
    ending = json.loads("[" + output.replace("}\n{", "},{") + "]")[-1]
    return ending["complete"]["content"][0]["text"]["text"]


@pytest.mark.parametrize("way", ["direct", "TLS", "nginx", "nginx and TLS"])
@pytest.mark.parametrize("ask", [ask_grpcio, ask_grpc_js, ask_grpcurl])
def test_a_client_runs_a_long_turn(sandbox, authority, ask, way):
    changes = {"grpc.token_file": "token"}
    if "TLS" in way:
        changes |= {"grpc.tls_cert": authority.cert, "grpc.tls_key": authority.key}
    controller = sandbox.controller(changes=changes)
    (controller.dir / "token").write_text(TOKEN)
    controller.start()
    if "nginx" in way:
        scheme = "grpcs" if "TLS" in way else "grpc"
        with nginx.serving(sandbox, f"grpc_pass {scheme}://{controller.address};") as proxy:
            assert ask(proxy.address, None) == TEXT
    else:
        assert ask(controller.address, authority.ca if "TLS" in way else None) == TEXT


def test_the_runtime_and_a_job_behind_nginx_outlast_a_restart(sandbox, provider):
    controller = controller_with_channel(sandbox, None, provider).start()
    with nginx.serving(sandbox, f"grpc_pass {controller.address};") as proxy:
        job = sandbox.job(controller, {"job.controller": proxy.address})
        runtime = sandbox.grpc_runtime(controller, "--controller", proxy.address)
        controller.quit()
        runtime.log.wait("waiting for the controller: .*502")
        job.log.wait("the controller gives no turns")
        controller.start().log.wait(SUBSCRIBED)
        chat = connect(controller)
        chat.write("Hello")
        assert chat.post() == "OK"


PROXY_ANSWERS = {f"HTTP {code}": (f"return {code};", code) for code in (400, 401, 403, 404, 503)}
PROXY_ANSWERS["a page"] = ("default_type text/html; return 200 '<html>Log in</html>';", 200)
GRPC_ANSWERS = {
    f"gRPC {code}": (
        f"default_type application/grpc; add_header grpc-status {code}; return 200 '';", 200)
    for code in (7, 12, 16)
}


@pytest.mark.parametrize("answer", PROXY_ANSWERS | GRPC_ANSWERS)
def test_no_answer_from_a_proxy_ends_the_runtime(sandbox, answer):
    location, status = (PROXY_ANSWERS | GRPC_ANSWERS)[answer]
    with nginx.serving(sandbox, location) as proxy:
        runtime = sandbox.grpc_runtime(sandbox.controller(), "--controller", proxy.address)
        proxy.wait_requests(status, 3)
        runtime.log.wait("waiting for the controller")
        assert runtime.running


@pytest.mark.parametrize("answer", PROXY_ANSWERS)
def test_no_http_error_from_a_proxy_ends_a_job(sandbox, answer):
    location, status = PROXY_ANSWERS[answer]
    with nginx.serving(sandbox, location) as proxy:
        job = sandbox.job(sandbox.external_controller(), {"job.controller": proxy.address})
        proxy.wait_requests(status, 3)
        job.log.expect("the controller gives no turns")
        assert job.running


def test_chat_names_a_proxys_error(sandbox):
    with nginx.serving(sandbox, f"grpc_pass {sandbox.free_address()};") as proxy:
        done = run("chat", "--controller", proxy.address, "hi")
    assert done.returncode != 0 and "is unavailable" in done.stderr and "502" in done.stderr
