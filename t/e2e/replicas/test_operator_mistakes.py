"""The mistakes that someone makes who is new to replicas, and a database that has gone back."""

import pytest

from harness.process import run
from harness.proof import make_key
from harness.replicas import start_all

KEY_WARNING = "warn log: .*history.signing_key_file"


@pytest.mark.parametrize("string", ["postgresql://u:s3cret@h/d", "host=h password=s3cret"])
def test_a_connection_string_in_place_of_its_file_is_not_quoted(sandbox, string):
    [replica] = sandbox.replicas(1)
    replica.configure({"history.postgres_file": string})
    for command in "-t", "conversations", "export", "verify":
        done = replica.command(command)
        assert done.returncode != 0 and "put the string in a file" in done.stderr, command
        assert "s3cret" not in done.stdout + done.stderr


@pytest.mark.parametrize("command", ["verify", "logs"])
def test_a_command_that_is_given_a_replicas_directory_names_the_option(tmp_path, command):
    for directory in tmp_path, tmp_path / "absent":
        done = run(command, directory)
        assert done.returncode == 1 and "in PostgreSQL, give -c FILE" in done.stderr


def test_a_password_in_the_environment_is_said_to_be_unused(sandbox):
    [replica] = sandbox.replicas(1)
    replica.use_database(replica.database, password=None)
    replica.env["PGPASSWORD"] = replica.database.server.password
    assert "PGPASSWORD and ~/.pgpass are not used" in replica.command("conversations").stderr


def test_a_replica_warns_if_its_key_is_not_that_of_the_others(sandbox, tmp_path):
    key, other_key = (str(make_key(tmp_path, name)[0]) for name in ("key", "other"))
    first, same, other, without = sandbox.replicas(4, None, {"history.signing_key_file": key})
    other.configure({"history.signing_key_file": other_key})
    without.configure({"history.signing_key_file": None})
    start_all([first])[0].agent().ask("hello")
    assert first.command("checkpoint").returncode == 0

    start_all([same, other, without])
    other.log.wait("warn log: .*signed with another key")
    without.log.wait("warn log: .*this replica has no history.signing_key_file")
    same.agent().ask("hello")
    assert not first.log.find(KEY_WARNING) and not same.log.find(KEY_WARNING)


def test_checkpoints_that_the_database_has_lost_leave_a_gap_without_a_further_turn(sandbox):
    [replica] = start_all(sandbox.replicas(1))
    replica.log.allow("database")
    database = replica.database
    replica.agent().ask("hello")
    assert replica.command("checkpoint").returncode == 0
    database.query("DELETE FROM checkpoints; DELETE FROM log_checkpoints; DELETE FROM logs; "
                   "DELETE FROM checkpoint_head; "
                   "INSERT INTO checkpoint_head (state) VALUES ('running')")
    mark = replica.log.mark()
    database.end_sessions()
    replica.log.wait("warn log: the database no longer has checkpoint", mark)
    assert replica.command("checkpoint").returncode == 0
    assert "missing" in replica.command("verify").stderr
