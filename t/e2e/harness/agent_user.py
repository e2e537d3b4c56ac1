"""Someone who has the outside agents and SDKs installed, and types a guide's commands."""

import os
import platform
import subprocess
from pathlib import Path

from . import markdown, outside_tool
from .exec_rig import write_script
from .outside_agents import SECONDS
from .process import environment

ANSWER = "Hello from the fake"

# Where the script of TB_TEST_AGENTS installs the clients.
CLIENTS = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tightbeam-agents"
MODULES = CLIENTS / "node_modules"
ARCH = "arm64" if platform.machine() == "aarch64" else "x64"


class User:
    """Has a fake for each vendor, the clients in PATH, and a home of their own."""

    def __init__(self, sandbox, directory):
        self.dir, self.home, self.bin = directory, sandbox.dir / "home", sandbox.dir / "bin"
        self.home.mkdir()
        (directory / "node_modules").symlink_to(MODULES)
        self.fakes = {name: sandbox.provider(name) for name in ("anthropic", "openai", "gemini")}
        for fake in self.fakes.values():
            fake.strict = False  # The agents' default models are newer than its rules.
            fake.improvise = lambda request: [ANSWER]
        # Their install scripts, which would link the first two into .bin, have not run.
        path = [
            self.bin, MODULES / f"@anthropic-ai/claude-code-linux-{ARCH}",
            MODULES / f"opencode-linux-{ARCH}/bin", MODULES / ".bin", CLIENTS / "node/bin",
            os.environ["PATH"],
        ]
        self.env = {
            "PATH": ":".join(map(str, path)), "HOME": str(self.home), "LANG": "C.UTF-8",
            "npm_config_offline": "true", "OPENCODE_DISABLE_MODELS_FETCH": "1",
            "METADATA_SERVER_DETECTION": "none", "AWS_EC2_METADATA_DISABLED": "true",
        }

    def run(self, script, directory=None, answer=ANSWER):
        done = subprocess.run(
            ["timeout", str(SECONDS), "sh", "-ec", script], cwd=directory or self.dir,
            env=environment(self.env), stdin=subprocess.DEVNULL, capture_output=True,
            encoding="utf-8",
        )
        assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
        assert answer in done.stdout
        return done

    def follow(self, recipe):
        for language, name in ("js", "hello.mjs"), ("python", "hello.py"):
            for program in markdown.blocks(recipe, language):
                (self.dir / name).write_text(program)
        if (self.dir / "hello.py").exists():
            write_script(self.bin / "python3", f'exec {outside_tool("TB_TEST_PYTHON_SDKS")} "$@"')
        [command] = markdown.blocks(recipe, "sh")
        self.run(command)

    def write(self, name, text):
        path = self.home / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
