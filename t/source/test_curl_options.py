"""libcurl leaves undefined what a change of an option does during a transfer."""

import re
from pathlib import Path

SOURCE = Path(__file__).parents[2] / "src"


def test_options_are_set_only_before_a_transfer_starts():
    functions = re.compile(r"^\w[^\n(]*?(\w+)\([^;{]*\{\n(.*?)^\}", re.M | re.S)
    setters = {
        name for path in SOURCE.rglob("*.c") for name, body in functions.findall(path.read_text())
        if "curl_easy_setopt" in body
    }
    assert setters == {
        "tb_http_start", "set_connection", "set_message", "set_callbacks", "tb_trust_apply",
    }
