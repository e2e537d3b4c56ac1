"""A checkout of its own for auto/run, whose build is the binary under test."""

import contextlib
import os
import shutil
import subprocess

from fakes import DEADLINE

from . import BINARY, ROOT, procfs
from .exec_rig import write_script
from .process import environment
from .process_log import SANITIZER_REPORT


class Checkout:
    """Its paths hold characters that a shell or a configuration file could take amiss."""

    def __init__(self, directory):
        self.dir = directory
        self.root = directory / 'my "tight\\beam" $HOME'
        self.temp = directory / "t m p"
        self.local = self.root / "local"
        self.script = self.root / "auto/run"
        self.env = {"TMPDIR": str(self.temp)}
        self.temp.mkdir()
        shutil.copytree(ROOT / "auto", self.root / "auto")
        (self.root / "objs").mkdir()
        for name in "tightbeam", "tightbeam-daemon":
            (self.root / "objs" / name).symlink_to(BINARY)
        (self.root / "Makefile").write_text("all:\n")

    def use(self, provider):
        prefix = provider.name.upper()
        self.env[f"{prefix}_API_KEY"] = provider.api_key
        self.env[f"{prefix}_BASE_URL".replace("GEMINI", "GOOGLE_GEMINI")] = provider.base_url

    def stand_in(self, path, script):
        write_script(path, script)

    @contextlib.contextmanager
    def start(self, *args):
        with subprocess.Popen(
            [self.script, *args], env=environment(self.env), cwd=self.dir, encoding="utf-8",
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE,
        ) as process:
            try:
                yield process
            finally:
                process.kill()

    def run(self, *args, stdin=""):
        with self.start(*args) as process:
            stdout, stderr = process.communicate(stdin, DEADLINE)
        assert not SANITIZER_REPORT.search(stderr), stderr
        return subprocess.CompletedProcess(args, process.returncode, stdout, stderr)

    def files_holding(self, text):
        files = [path for path in self.dir.rglob("*") if path.is_file() and not path.is_symlink()]
        return [path for path in files if text.encode() in path.read_bytes()]

    def leftovers(self, pids=()):
        return [procfs.title(pid) for pid in pids if procfs.is_alive(pid)] + os.listdir(self.temp)


def family(ancestor):
    """The process and its descendants, in whatever session they are."""
    parents = {}
    for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):
        with contextlib.suppress(OSError):
            parents[pid] = int(procfs.read(pid, "stat").rpartition(b") ")[2].split()[1])
    found = [ancestor]
    for pid in found:
        found += [child for child, parent in parents.items() if parent == pid]
    return found


def running_instance(script_pid):
    pids = family(script_pid)
    assert any(procfs.title(pid).startswith("tightbeam: llm job ") for pid in pids)
    return pids
