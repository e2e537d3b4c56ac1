"""The commands of docs/erasure.md work."""

import os
import subprocess

from fakes import DEADLINE
from harness import BINARY, ROOT, markdown
from harness.erasure import files_with, write_old_log
from harness.http_api import protocols
from harness.process import environment

GUIDE = (ROOT / "docs/erasure.md").read_text()


@protocols("responses")
def test_a_persons_data_is_erased_and_retention_is_set(api, protocol):
    controller = api.controller
    env = environment({"PATH": f"{BINARY.parent}:{os.environ['PATH']}"})

    def run(script):
        return subprocess.run(
            ["sh", "-ec", script], cwd=controller.dir, env=env, check=True, timeout=DEADLINE,
            stdout=subprocess.PIPE, encoding="utf-8",
        ).stdout

    first = api.post(protocol.request("I am Adaeze Okafor"), conversation="ticket-4711").json()
    onward = protocol.request("More", previous_response_id=first["id"])
    assert api.post(onward, conversation="ticket-4712").status == 200
    search, verify, reload = markdown.blocks(GUIDE, "sh")
    assert "ticket-4711" in run(search)
    for typed, shown in markdown.transcript(GUIDE):
        assert run(typed) == shown
    run(verify)
    assert files_with(controller, "Adaeze Okafor") == set()

    write_old_log(controller.history("old"), 91)
    (setting,) = markdown.blocks(GUIDE, "conf")
    controller.configure({"history": None})
    with controller.config_path.open("a") as file:
        database = f'postgres_file = "{controller.postgres_file}";' if controller.database else ""
        file.write(setting.replace("{", "{" + database))
    run(reload)
    controller.log.wait('"old": erased because of history.retention_days')
