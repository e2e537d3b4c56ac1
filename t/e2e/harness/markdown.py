"""Takes commands, transcripts and links out of the documentation."""

import re

_FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.M | re.S)


def blocks(page: str, language: str) -> list[str]:
    return [body for named, body in _FENCED.findall(page) if named == language]


def commands(page: str) -> list[str]:
    """The lines of its `sh` blocks, without their comments."""
    return [re.sub(r" +# .*", "", line) for line in "".join(blocks(page, "sh")).splitlines()]


def transcript(page: str) -> list[tuple[str, str]]:
    """Each command of its `console` blocks, with what it prints."""
    return re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", "".join(blocks(page, "console")), re.M)


def relative_links(page: str) -> list[str]:
    prose = re.sub(r"`[^`\n]*`", "", _FENCED.sub("", page))
    return re.findall(r"\]\((?!\w+:)([^)\s]+)", prose)


def anchors(page: str) -> set[str]:
    """Those that GitHub gives its headings."""
    headings = re.findall(r"^#+ (.*)", _FENCED.sub("", page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}
