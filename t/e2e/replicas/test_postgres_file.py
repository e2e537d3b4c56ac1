"""The setting history.postgres_file, and its file as people save it."""

from urllib.parse import urlencode

import pytest

CONNECTED = "connected to the database as replica"


@pytest.fixture
def replica(sandbox):
    return sandbox.replicas(1)[0]


def uri(database):
    options = database.options()
    return "postgresql://{user}:{password}@{host}:{port}/{dbname}?".format(**options) + urlencode(
        {"options": options["options"]})


SAVED = {
    "a URI": lambda database: uri(database).encode(),
    "a URI with a BOM and CRLF": lambda database: f"\ufeff{uri(database)}\r\n\r\n".encode(),
    "an option on each line":
        lambda database: database.connection_string().replace(" ", "\r\n").encode() + b"\r\n",
}


@pytest.mark.parametrize("form", SAVED)
def test_the_file_works_as_people_save_it(replica, form):
    replica.postgres_file.write_bytes(SAVED[form](replica.database))
    assert replica.command("-t").returncode == 0
    replica.start().log.wait(CONNECTED)


def test_the_string_may_name_a_password_file_and_several_hosts(sandbox, replica):
    server = replica.database.server
    passwords = replica.dir / "passwords"
    passwords.write_text(f"*:*:*:*:{server.password}\n")
    passwords.chmod(0o600)
    closed_port = sandbox.free_address().partition(":")[2]
    replica.use_database(replica.database, password=None, passfile=passwords.name,
                         host="127.0.0.1,127.0.0.1", port=f"{closed_port},{server.port}")
    replica.start().log.wait(CONNECTED)


# Each part of a password has "s3c" in it.
WRONG = [
    ("\n", "is empty"),
    ("\0".join("password=s3cret"), "as UTF-16 does"),
    ("host=h password=s3c s3cret", "put a value with spaces in single quotes"),
    ("host=h password='s3cret", "single quote that is not closed"),
    ("host=h password=a s3c=ret", "an option that libpq does not know"),
    ("host=h user= password=s3cret", "inside the value of user"),
    ("host=h;user=u;Password=s3cret", "inside the value of host"),
    ("host=postgres://u:s3cret@h/d", "inside the value of host"),
    ('"postgres://u:s3cret@h/d"', "quotes around the whole"),
    ("DATABASE_URL=postgres://u:s3cret@h/d", "an option that libpq does not know"),
    ("postgres://u:s3c@s3cret@h/d", "%40"),
    ("postgres://u:s3c/s3cret@h/d", "%2F"),
    ("postgres://u:12/s3cret@h/d", "%2F"),
    ("postgres://u:s3c%ret@h/d", "%25"),
    ("postgres://u:s3cret@[::1/d", "is no connection string"),
    ("postgres://u:s3cret@h/d?ssl_mode=require", "libpq does not know"),
    ("postgres://u:s3cret@h/d\n# production", "more lines after its URI"),
    ("postgres://u:s3cret@h/d?sslmode=verify_full", "unknown sslmode"),
    ("postgres://u:s3cret@h/d?sslmode=verify-full", "no sslrootcert"),
    ("password=s3cret sslmode=require sslrootcert=absent.pem", "absent.pem, which cannot be read"),
    ("password=s3cret service=main", "names a service"),
    ("password=s3cret" + " " * 9000 + "host=h", "8191"),
]


def test_a_wrong_string_is_explained_and_never_quoted(replica):
    for text, cause in WRONG:
        replica.postgres_file.write_text(text)
        done = replica.command("-t")
        assert done.returncode == 1 and cause in done.stderr, (text, done.stderr)
        assert str(replica.postgres_file) in done.stderr and "s3c" not in done.stderr


@pytest.mark.parametrize("text", [None, "postgres://u:s3c%ret@h/d"])
def test_a_missing_or_wrong_file_stops_the_start(replica, text):
    replica.postgres_file.unlink()
    if text:
        replica.postgres_file.write_text(text)
    replica.launch().log.expect(f"error log: history.postgres_file: .*{replica.postgres_file}")
    replica.log.expect("error master: .*cannot start")
    assert replica.master.wait() == 1 and "s3c" not in replica.log.text


def test_libpqs_variables_do_not_change_where_a_command_connects(replica):
    replica.start().agent().ask("hello")
    replica.quit()
    replica.env |= {"PGSSLMODE": "verify-full", "PGSERVICE": "absent"}
    done = replica.command("conversations")
    assert done.returncode == 0 and "hello" in done.stdout, done.stderr


def test_a_reload_cannot_change_the_store(replica):
    replica.start().log.allow("error master: .*history.postgres_file")
    replica.configure({"history.postgres_file": None})
    done = replica.command("-s", "reload")
    assert done.returncode == 1 and "history.postgres_file" in done.stderr
    assert "restart" in done.stderr


def test_a_sidecar_refuses_the_setting(sandbox):
    done = sandbox.daemon(changes={"history.postgres_file": "any"}).command("-t")
    assert done.returncode == 1 and "a sidecar keeps its history in files" in done.stderr


def test_a_history_that_stays_behind_in_files_is_pointed_out(replica):
    replica.configure({"history.postgres_file": None})
    replica.start().quit()
    replica.use_database(replica.database)
    replica.start().log.wait("warn master: .*/log holds a history, which is not used.*export")
