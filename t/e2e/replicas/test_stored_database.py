"""A database with version 1 of the schema goes on working. t/samples/record.py made the dump."""

from harness import ROOT
from harness.stand_in_channel import connect, controller_with_channel

DUMP = ROOT / "t/samples/postgres-1/dump.sql"


def test_a_dump_of_version_1_is_restored_and_continued(sandbox, provider):
    database = sandbox.database()
    database.restore(DUMP.read_text())
    controller = controller_with_channel(sandbox, provider=provider)
    controller.use_database(database)
    names = [name for name, in database.query("SELECT name FROM logs WHERE name !~ 'router$'")]
    before = {name: controller.history(name).read() for name in names}
    assert len(before) >= 8 and all(before.values())

    sandbox.job(controller.start())
    assert connect(controller).post() == "Not yet posted."
    agent = controller.agent()
    for name, stored in before.items():
        assert agent.ask("Next.", conversation=name) == "OK"
        assert controller.history(name).read().startswith(stored)
        assert controller.history(name).chain_breaks() == []
    assert "Which colour?" in controller.command("search", "colour").stdout
    verified = controller.command("verify")
    assert verified.returncode == 0, verified.stdout + verified.stderr
