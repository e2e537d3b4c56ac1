"""A controller's connection to PostgreSQL: its session, its health, TLS and the password."""

import contextlib
import os
import pwd
import select
import signal

import grpc
import pytest

from harness import procfs
from harness.figures import get, metrics, status
from harness.key_search import holders
from harness.postgres import USER
from harness.waiting import becomes_true

CONNECTED = r"connected to the database as replica (\S+)"
IMPATIENT = {"history.postgres_timeout": 1}


def replica_on(sandbox, database=None, changes=None, **options):
    """Not yet started. It has a metrics listener."""
    listener = {"metrics.listen": sandbox.free_address()}
    [replica] = sandbox.replicas(1, None, listener | (changes or {}), database)
    replica.use_database(replica.database, **options)
    return replica


def wait_unready(replica, reason):
    replica.wait_without_database(reason)
    assert get(replica, "/readyz")[0] == 503 and get(replica, "/healthz")[0] == 200


def wait_working(replica):
    """On a busy machine, an impatient replica may lose its session once more."""
    replica.log.allow("error (server|log): .*database")
    agent = replica.agent()

    def works():
        with contextlib.suppress(grpc.RpcError):
            return get(replica, "/readyz")[0] == 200 and "hello" in agent.ask("hello")

    assert becomes_true(works), get(replica, "/readyz")


def assert_turn_is_unavailable(replica):
    assert replica.agent().start("anyone there?").status().code() == grpc.StatusCode.UNAVAILABLE


def test_status_and_metrics_count_the_live_replicas(sandbox):
    first = replica_on(sandbox).start()
    second = replica_on(sandbox, first.database).start()
    name = first.log.wait(CONNECTED)[1]
    assert becomes_true(lambda: metrics(first)["database_replicas"] == 2)
    shown = status(first)
    assert (shown["store"], shown["replica"], shown["database"]["up"]) == ("postgres", name, 1)
    assert f"This is replica {name}; 2 replicas are alive." in first.command("status").stdout
    second.crash()
    assert becomes_true(lambda: metrics(first)["database_replicas"] == 1)
    assert metrics(first)["database_statements_total"] > shown["database"]["statements"]
    first.reload({"log_level": "info"})
    assert status(first)["replica"] == name
    assert not (first.dir / "log").exists()


@pytest.mark.files_only
def test_a_history_in_files_has_no_figures_of_a_database(controller):
    shown = status(controller)
    assert (shown["store"], shown["replica"]) == ("files", None)
    assert set(shown["database"].values()) == {None}


def test_an_instance_outlasts_a_database_that_is_away(sandbox):
    server = sandbox.database_server().start()
    replica = replica_on(sandbox, sandbox.database(server))
    server.stop()
    replica.start()
    wait_unready(replica, "cannot connect to the database.*Connection refused")
    assert metrics(replica)["database_up"] == 0
    assert "it is not connected" in replica.command("status").stdout
    assert_turn_is_unavailable(replica)
    server.start()
    wait_working(replica)
    server.restart(crash=True)
    replica.log.wait(CONNECTED, count=2)
    wait_working(replica)
    assert metrics(replica)["database_connections_lost_total"] == 1
    assert replica.history().outline() == ["turn", "user", "assistant"] * 2


def test_a_database_that_is_made_read_only_makes_the_instance_unready(sandbox):
    """Managed services do that when the disk is nearly full."""
    server = sandbox.database_server().start()
    replica = replica_on(sandbox, sandbox.database(server)).start()
    reload = "SELECT pg_reload_conf()"
    server.administer("ALTER SYSTEM SET default_transaction_read_only = on", reload)
    wait_unready(replica, "read-only")
    server.administer("ALTER SYSTEM RESET default_transaction_read_only", reload)
    wait_working(replica)


@pytest.mark.parametrize("fault", ["cut", "silence"])
def test_a_replica_that_is_cut_off_loses_its_session_and_comes_back(sandbox, fault):
    replica = replica_on(sandbox, changes=IMPATIENT)
    cable = sandbox.cable(replica)
    name = replica.start().log.wait(CONNECTED)[1]
    getattr(cable, fault)()
    wait_unready(replica, "database")
    assert becomes_true(lambda: not replica.database.live_replicas())
    cable.mend()
    wait_working(replica)
    assert becomes_true(lambda: replica.database.live_replicas() == [name])


def test_a_stopped_replica_loses_its_session_and_begins_another(sandbox):
    replica = replica_on(sandbox, changes=IMPATIENT).start()
    worker, mark = replica.worker_pid("log"), replica.log.mark()
    before = replica.database.value("SELECT max(id) FROM sessions")
    os.kill(worker, signal.SIGSTOP)
    ended = becomes_true(lambda: not replica.database.live_replicas())
    os.kill(worker, signal.SIGCONT)
    assert ended
    replica.log.wait(CONNECTED, mark)
    assert not replica.database.value("SELECT session_is_alive(%s)", before)
    wait_working(replica)


def test_a_new_session_ends_the_one_that_its_replica_left_behind(sandbox):
    replica = replica_on(sandbox, changes={"history.postgres_timeout": 3600})
    cable = sandbox.cable(replica)
    name = replica.start().log.wait(CONNECTED)[1]
    before = replica.database.value("SELECT id FROM sessions")
    cable.silence()
    replica.use_database(replica.database)
    replica.kill_worker("log")
    assert not replica.database.value("SELECT session_is_alive(%s)", before)
    assert replica.database.live_replicas() == [name]
    cable.cut()


def test_a_replica_that_stops_while_it_is_sent_rows_loses_its_session(sandbox):
    replica = replica_on(sandbox, changes=IMPATIENT).start()
    wait_working(replica)
    database = replica.database
    stopped = pytest.importorskip("psycopg2").connect(**database.options(host=database.server.dir))
    stopped.autocommit = True
    stopped.cursor().execute("SELECT begin_session(7, 'stopped', 3600000)")
    query = b"SELECT repeat('x', 1000000) FROM generate_series(1, 1000)\0"
    os.write(stopped.fileno(), b"Q" + (4 + len(query)).to_bytes(4, "big") + query)
    assert select.select([stopped], [], [])[0]
    assert becomes_true(lambda: "stopped" not in database.live_replicas())
    stopped.close()


def test_commits_are_synchronous_whatever_the_default(sandbox):
    database = sandbox.database()
    database.create_tables()
    database.query("""
        CREATE TABLE seen (commits text, isolation text);
        CREATE FUNCTION see() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            INSERT INTO seen VALUES (
                current_setting('synchronous_commit'), current_setting('transaction_isolation'));
            RETURN NULL;
        END $$;
        CREATE TRIGGER see AFTER INSERT ON lines EXECUTE FUNCTION see()""")
    lax = "-csynchronous_commit=off -cdefault_transaction_isolation=serializable"
    replica = replica_on(sandbox, database, options=f"'{database.options()['options']} {lax}'")
    wait_working(replica.start())
    assert set(database.query("SELECT * FROM seen")) == {("on", "read committed")}


@pytest.mark.parametrize("host", ["localhost", "the socket's directory"])
def test_a_confined_worker_reaches_a_host_name_and_a_unix_socket(sandbox, host):
    database = sandbox.database()
    place = host if host == "localhost" else database.server.dir
    replica = replica_on(sandbox, database, host=place).start()
    wait_working(replica)
    assert replica.command("search", "hello").returncode == 0
    for role in "log", "query":
        assert b"Seccomp:\t2" in procfs.read(replica.worker_pid(role), "status")


def test_a_rotated_password_is_used_at_the_next_connection(sandbox):
    server = sandbox.database_server().start()
    replica = replica_on(sandbox, sandbox.database(server)).start()
    wait_working(replica)
    assert "hello" in replica.command("search", "hello").stdout
    server.administer(f"ALTER USER {USER} PASSWORD 'rotated-password'")
    server.restart()
    wait_unready(replica, "password authentication failed")
    # As the kubelet does it: a new file, which a confined process may not read.
    renewed = replica.dir / "renewed"
    renewed.write_text(replica.database.connection_string(password="rotated-password"))
    renewed.rename(replica.postgres_file)
    wait_working(replica)
    found = replica.command("search", "hello")
    assert found.returncode == 0 and "hello" in found.stdout, found.stderr


def test_the_string_may_change_to_a_unix_socket_and_the_systems_user(sandbox):
    server = sandbox.database_server().start()
    user = pwd.getpwuid(os.geteuid()).pw_name
    if user != USER:
        server.administer(f"CREATE USER \"{user}\" PASSWORD '{server.password}' IN ROLE {USER}")
    replica = replica_on(sandbox, sandbox.database(server)).start()
    mark = replica.log.mark()
    replica.use_database(replica.database, host=server.dir, user=None)
    replica.database.end_sessions()
    replica.log.wait(CONNECTED, mark)
    wait_working(replica)
    assert replica.database.value(
        "SELECT usename::text FROM pg_stat_activity JOIN session_processes USING (pid)") == user


def test_only_the_log_and_query_workers_hold_the_password(sandbox):
    replica = replica_on(sandbox).start()
    wait_working(replica)
    assert replica.command("search", "hello").returncode == 0
    replica.reload({"log_level": "debug"})
    assert sorted(holders(replica, replica.database.server.password)) == [
        "memory of tightbeam: log worker", "memory of tightbeam: query worker"]


def test_tls_is_as_the_string_says(sandbox, authority, other_authority):
    server = sandbox.database_server()
    server.settings |= {"ssl": "on", "ssl_cert_file": server.add_file(authority.cert),
                        "ssl_key_file": server.add_file(authority.key)}
    database = sandbox.database(server.start())
    verified = {"sslmode": "verify-full", "sslrootcert": authority.ca}

    def is_encrypted(**options):
        replica = replica_on(sandbox, database, **options).start()
        wait_working(replica)
        found = database.value("SELECT ssl FROM pg_stat_ssl JOIN session_processes USING (pid) "
                               "WHERE replica = %s", replica.log.wait(CONNECTED)[1])
        replica.quit()
        return found

    assert is_encrypted(**verified)
    assert not is_encrypted(sslmode="disable")
    for wrong, reason in [({"sslrootcert": other_authority.ca}, "certificate verify failed"),
                          ({"host": "localhost"}, "does not match host name")]:
        wait_unready(replica_on(sandbox, database, **verified | wrong).start(), reason)
    assert not database.live_replicas()


def test_a_server_without_tls_is_refused_if_the_string_requires_it(sandbox):
    wait_unready(replica_on(sandbox, sslmode="require").start(), "server does not support SSL")


def test_a_warning_at_the_login_stays_out_of_the_process_log(sandbox):
    server = sandbox.database_server().start()
    server.administer("ALTER ROLE tightbeam SET role = postgres")
    (replica,) = sandbox.replicas(1, database=sandbox.database(server))
    assert replica.start().agent().ask("hi") == "hi"
    assert "WARNING:  permission denied to set role" in server.log
    assert not replica.log.find("WARNING")
