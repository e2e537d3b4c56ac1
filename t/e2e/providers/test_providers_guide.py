"""The recipes of docs/providers.md, as they are written."""

import re
import subprocess

import pytest

from fakes import DEADLINE
from fakes.clouds import HOSTS
from fakes.script import HttpError
from harness import ROOT, config, markdown
from harness.clouds import api_at
from harness.contract import tool
from harness.process import environment

GUIDE = (ROOT / "docs/providers.md").read_text()
*HOSTED, HEADERS = markdown.blocks(GUIDE, "sh")
ENDING_MODELS = re.compile(r"gpt-(?:3|4\.1|4o)|claude-(?:3|\w+-4-2025)|gemini-[12]")
VENDORS = {"anthropic": "api.anthropic.com", "openai": "api.openai.com",
           "gemini": "generativelanguage.googleapis.com"}


def host_of(recipe):
    named = re.search("https://([^/ ]+)", recipe)
    return named[1] if named else VENDORS[recipe.split()[1]]


def follow(recipe, controller, provider):
    (controller.dir / "key").write_text(provider.api_key + "\n")
    subprocess.run(["sh", "-ec", recipe], cwd=controller.credentials().path, check=True,
                   env=environment({"HOME": str(controller.dir)}), timeout=DEADLINE)
    (controller.dir / "key").unlink()


def test_each_service_has_a_recipe():
    assert set(map(host_of, HOSTED)) == set(HOSTS)


@pytest.mark.parametrize("recipe", HOSTED, ids=host_of)
def test_a_recipe_gives_a_model_that_takes_tools(sandbox, cloud_authority, recipe):
    api = api_at(sandbox, cloud_authority, host_of(recipe))
    follow(recipe + HEADERS, api.controller, api.provider)
    assert api.start().controller.agent().ask("hello", tools=[tool()]) == "OK"
    assert api.provider.last.max_tokens == 32000
    assert api.provider.last.headers["anthropic-workspace-id"] == "wrkspc_01AbCdEf"


def test_the_fallback_answers(sandbox, controller, provider):
    spare = sandbox.provider("gemini")
    controller.credentials("spare").point_at(spare)
    (models,) = markdown.blocks(GUIDE, "conf")
    controller.quit()
    others = {name: value for name, value in controller.settings.items() if name != "models"}
    controller.config_path.write_text(config.render(others) + models)
    controller.start()
    provider.reply(HttpError(503, "down"))
    spare.reply("From the spare")
    assert controller.agent().ask("hello") == "From the spare"


def test_no_page_or_default_names_a_model_that_is_ending():
    patterns = "README.md", "docs/*.md", "man/*", "auto/run", "conf/*.conf", "deploy/examples/*"
    for path in (path for pattern in patterns for path in ROOT.glob(pattern)):
        assert not ENDING_MODELS.findall(path.read_text()), path
