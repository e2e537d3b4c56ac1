"""Making the schema, and meeting one that is newer or is not ours."""

from harness.waiting import becomes_true

CONNECTED = r"connected to the database as replica (\S+)"


def test_replicas_that_start_together_make_one_schema(sandbox):
    replicas = sandbox.replicas(4)
    database = replicas[0].database
    # Holding their lock makes all of them find the database empty.
    database.query("SELECT pg_advisory_lock(hashtext('tightbeam'), hashtext(current_schema()))")
    for replica in replicas:
        replica.launch()
    waiting = "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND NOT granted"
    assert becomes_true(lambda: database.value(waiting) == len(replicas))
    database.query("SELECT pg_advisory_unlock_all()")
    ids = [replica.log.wait(CONNECTED)[1] for replica in replicas]
    assert database.live_replicas() == sorted(ids)
    assert database.query("SELECT * FROM tightbeam_schema") == [(1, 1)]
    for replica in replicas:
        replica.log.wait("info master: ready$")
        assert not replica.log.find("the database refused")


def test_a_newer_schema_is_used_only_if_it_is_compatible(sandbox):
    [replica] = sandbox.replicas(1)
    database = replica.database
    database.create_tables()
    database.query("UPDATE tightbeam_schema SET version = 2; ALTER TABLE logs ADD later text")
    assert "hello" in replica.start().agent().ask("hello")
    database.query("UPDATE tightbeam_schema SET version = 3, compatible_from = 2")
    too_new = "a newer Tightbeam has changed the database.*upgrade it"
    replica.wait_without_database(too_new)
    replica.quit()
    replica.start().wait_without_database(too_new)
    assert not database.live_replicas()
    assert database.query("SELECT * FROM tightbeam_schema") == [(3, 2)]


def test_the_tables_of_another_program_are_left_alone(sandbox):
    [replica] = sandbox.replicas(1)
    database = replica.database
    database.query("CREATE TABLE sessions (theirs text); INSERT INTO sessions VALUES ('kept')")
    replica.start().wait_without_database('"sessions" already exists; give Tightbeam a database')
    tables = database.query("SELECT tablename FROM pg_tables WHERE schemaname = current_schema()")
    assert tables == [("sessions",)] and database.value("SELECT * FROM sessions") == "kept"


def test_a_missing_schema_is_named(sandbox):
    [replica] = sandbox.replicas(1)
    replica.use_database(replica.database, options="-csearch_path=absent")
    replica.start().wait_without_database("the database has no schema that is in the search_path")


def test_a_database_that_cannot_hold_the_history_is_explained(sandbox):
    server = sandbox.database_server().start()
    server.administer("CREATE DATABASE latin ENCODING LATIN1 LOCALE 'C' TEMPLATE template0")
    database = sandbox.database(server)
    for dbname, cause in [("latin", "has the encoding LATIN1; create it with ENCODING 'UTF8'"),
                          ("postgres", "permission denied for schema public; give Tightbeam"),
                          ("absent", 'database "absent" does not exist')]:
        [replica] = sandbox.replicas(1, database=database)
        replica.use_database(database, dbname=dbname, options=None)
        replica.start().wait_without_database(cause)
