"""The manual has an entry for all that the source offers, and the README's commands work."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from fakes import DEADLINE
from harness import BINARY, ROOT, markdown
from harness.checkout import Checkout
from harness.process import environment
from harness.process_log import ProcessLog

README = (ROOT / "README.md").read_text()


@pytest.fixture(scope="module")
def tree():
    """The text of the sources and the documentation, by relative path."""
    paths = [*ROOT.glob("src/**/*.[ch]"), *ROOT.glob("man/*"), *ROOT.glob("deploy/crds/*")]
    for directory, children, names in os.walk(ROOT):
        children[:] = set(children) - {".git", ".pytest_cache", "local", "node_modules", "objs"}
        paths += [Path(directory, name) for name in names if name.endswith(".md")]
    return {str(path.relative_to(ROOT)): path.read_text() for path in paths}


def under(tree, prefix):
    return "".join(text for path, text in tree.items() if path.startswith(prefix))


def rows(tree, table):
    """The first line of each row of a table in the source."""
    [body] = re.findall(rf"\b{table}\[\] = {{\n(.*?)^}};", under(tree, "src/"), re.M | re.S)
    return re.findall(r"^    \{(?!0\})(.*)", body, re.M)


# Each check returns what there is, and what is provided for.


def settings(tree):
    offered = {
        (table, re.search(r'([\w.]+)[")]', row)[1])
        for table in ("main", "model", "channel", "client")
        for row in rows(tree, f"tb_{table}_directives")
    }
    entries = set()
    for section in tree["man/tightbeam.conf.5"].split("\n.Sh "):
        tables = {"MODELS": "model", "CHANNELS": "channel", "CLIENTS": "client"}
        table = tables.get(section.split()[0], "main")
        for names in re.findall(r"^\.It Ic ([\w.]+(?: , [\w.]+)*)", section, re.M):
            entries |= {(table, name) for name in names.split(" , ")}
    return offered, entries


def flags(tree):
    source = under(tree, "src/")
    letters = "".join(re.findall(r'getopt\w*\(\w+, \w+, "([^"]*)"', source))
    offered = {f"-{letter}" for letter in letters if letter.isalnum()}
    offered |= {f"--{name}" for name in re.findall(r'\{"([\w-]+)", \w+_argument', source)}
    offered |= set(re.findall(r'(?:strcmp|tb_str_is)\(.*?, "(--?\w[\w-]*)"\)', source))
    # A synopsis names a flag without explaining it.
    manual = re.sub(r"\.Sh SYNOPSIS\n.*?\n(?=\.Sh )", "", under(tree, "man/"), flags=re.S)
    return offered, {f"-{name}" for name in re.findall(r"\bFl (\S+)", manual)}


def variables(tree):
    source = under(tree, "src/")
    offered = set(re.findall(r'getenv\("(\w+)"', source))
    # Some are read through a helper, and some by libcurl.
    offered |= set(re.findall(r'"(TIGHTBEAM_\w+|\w+_(?:PROXY|proxy))=?"', source))
    return offered, set(re.findall(r"\bEv (\w+)", under(tree, "man/")))


def metrics(tree):
    offered = {"tightbeam_" + row.split('"')[1] for row in rows(tree, "tb_metric_table")}
    return offered, set(re.findall(r"^\.It Li (\w+)", tree["man/tightbeam-status.7"], re.M))


def resource_fields(tree):
    offered = set()
    for kind in "model", "channel", "client":
        crd = tree[f"deploy/crds/tightbeam{kind}s.yaml"]
        indent, spec = re.search(r"^( +)spec:\n((?:\1 .*\n)+)", crd, re.M).groups()
        offered |= {(kind, name) for name in re.findall(rf"^{indent} {{4}}(\w+):", spec, re.M)}
    table = re.findall(r"^\| (`.*?`) \| (model|channel|client|both) \|", under(tree, "docs/"), re.M)
    return offered, {
        (kind, name)
        for names, kinds in table
        for kind in (["model", "channel"] if kinds == "both" else [kinds])
        for name in re.findall(r"\w+", names)
    }


def links(tree):
    found, resolved = set(), set()
    for page in (path for path in tree if path.endswith(".md")):
        for link in markdown.relative_links(tree[page]):
            found.add((page, link))
            path, _, anchor = link.partition("#")
            target = os.path.normpath(Path(page).parent / path) if path else page
            if (ROOT / target).exists() and anchor in {"", *markdown.anchors(tree.get(target, ""))}:
                resolved.add((page, link))
    return found, resolved


def gaps(check, tree):
    wanted, present = check(tree)
    return wanted - present


@pytest.mark.parametrize("check", [settings, flags, variables, metrics, resource_fields, links])
def test_nothing_is_missing(tree, check):
    assert gaps(check, tree) == set()


@pytest.mark.parametrize(
    "check, old, new, gap",
    [
        (settings, "{MAIN(log_level)", "{MAIN(grpc.new)", ("main", "grpc.new")),
        (settings, "{CHANNEL(type)", "{CHANNEL(concurrency)", ("channel", "concurrency")),
        (settings, ".It Ic daily_tokens", ".Ic daily_tokens", ("model", "daily_tokens")),
        (flags, '{"json", no', '{"new", no', "--new"),
        (flags, '"c:h"', '"c:hZ"', "-Z"),
        (flags, 'name, "--help")', 'name, "--new")', "--new"),
        (flags, ".It Fl -one-conversation", ".It", "--one-conversation"),
        (variables, 'getenv("TERM")', 'getenv("NEW")', "NEW"),
        (variables, ".Ev TIGHTBEAM_SECRETS_DIR", "", "TIGHTBEAM_SECRETS_DIR"),
        (metrics, '{"draining", TB', '{"new", TB', "tightbeam_new"),
        (resource_fields, " targetModel:\n", " maxTokens:\n", ("channel", "maxTokens")),
        (resource_fields, "| `dailyTokens` | model |", "", ("model", "dailyTokens")),
        (links, "(agent.js)", "(gone.js)", ("examples/README.md", "gone.js")),
        (links, "# As a service", "# Gone", ("examples/README.md", "../README.md#as-a-service")),
    ],
)
def test_a_gap_is_noticed(tree, check, old, new, gap):
    assert gap in gaps(check, {path: text.replace(old, new) for path, text in tree.items()})


class Reader:
    """Types the README's commands in a checkout whose build is done."""

    def __init__(self, sandbox):
        checkout = Checkout(sandbox.dir)
        self.root = checkout.root
        with open(self.root / "Makefile", "a") as makefile:
            makefile.write("unit driver:\n")
        for name in "t", "pytest.ini":
            (self.root / name).symlink_to(ROOT / name)
        # Whatever has the usual port on this machine is left alone.
        address = sandbox.free_address()
        (self.root / "conf").mkdir()
        conf = Path(shutil.copy(ROOT / "conf/tightbeam.conf", self.root / "conf"))
        assert "127.0.0.1:9090" in conf.read_text()
        conf.write_text(conf.read_text().replace("127.0.0.1:9090", address))
        self.env = environment(
            checkout.env | {"TIGHTBEAM_CONTROLLER_ADDR": address, "TB_TEST_BINARY": str(BINARY)}
        )

    def run(self, command, stdin=""):
        return subprocess.run(
            command, shell=True, cwd=self.root, env=self.env, input=stdin, timeout=3 * DEADLINE,
            stdout=subprocess.PIPE, stderr=subprocess.STDOUT, encoding="utf-8",
        )

    def follow(self, commands):
        """Returns what each command printed. The service runs on, as in a terminal of its own."""
        if not commands:
            return []
        command, *rest = commands
        if command.startswith("objs/tightbeam -c"):
            with subprocess.Popen(
                f"exec {command}", shell=True, cwd=self.root, env=self.env, stderr=subprocess.PIPE
            ) as service:
                log = ProcessLog(service.stderr)
                try:
                    log.wait("info master: ready")
                    printed = self.follow(rest)
                finally:
                    service.terminate()
                    log.wait_end()
            assert service.returncode == 0, log.text
            return [log.text, *printed]
        if command == "./auto/test":
            command += " -n 0 t/e2e/cli/test_manual.py::test_nothing_is_missing[metrics]"
        done = self.run(command, stdin="hello\n")
        assert done.returncode == 0, f"{command}: {done.stdout}"
        return [done.stdout, *self.follow(rest)]

    def replay(self, transcript):
        for command, shown in transcript:
            assert steady(self.run(command).stdout) == steady(shown), command


def steady(output):
    """Without its times, its random ids, the checkout's path and the console's link."""
    output = re.sub(r"(?<=signatures is )/.*(?=/local/)|\d+/#token=.*", "...", output)
    return re.sub(r"\d{4}-\d\d-\d\dT[\d:.]+Z|\b[0-9a-f]{32}\b", "...", output)


@pytest.fixture
def reader(sandbox):
    return Reader(sandbox)


def test_the_readmes_commands_work(reader):
    commands = markdown.commands(README)
    printed = dict(zip(commands, reader.follow(commands)))
    assert printed["./auto/run"].endswith("\nhello\n")
    assert " 1 passed" in printed["./auto/test"]
    assert printed["objs/tightbeam chat hello"] == "hello\n"


def test_the_readmes_transcript_is_what_happens(reader):
    transcript = markdown.transcript(README)
    assert transcript
    reader.replay(transcript)


def test_a_wrong_command_or_transcript_is_noticed(reader):
    with pytest.raises(AssertionError, match="unknown option"):
        reader.follow(markdown.commands("```sh\nobjs/tightbeam --gone    # why\n```\n"))
    with pytest.raises(AssertionError, match="tightbeam -v"):
        reader.replay(markdown.transcript("```console\n$ objs/tightbeam -v\ntightbeam 0\n```\n"))
