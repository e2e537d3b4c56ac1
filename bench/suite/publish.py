"""Puts results in docs/performance.md, and the headline figures in README.md."""

from pathlib import Path

from . import chart, report
from .goals import TITLES
from .process import ROOT, Failure
from .results import PEER_TITLES, Results, number

_PAGE, _README = ROOT / "docs/performance.md", ROOT / "README.md"
_BEGIN, _END = "<!-- bench/run --publish writes from here -->\n", "<!-- to here -->\n"
_IMAGE = "![The medians as bars; shorter is better](performance.svg)"
_HEADLINE_FIGURES = (
    "session_cpu", "translated_cpu", "turn_cpu", "first_p50", "paced_cpu", "idle_pss", "start")
_HEADLINE_PEERS = "http", "nginx", "portkey", "litellm"


def _headline(results: Results) -> str:
    rows = [["", *(PEER_TITLES[peer] for peer in _HEADLINE_PEERS)]]
    for name in _HEADLINE_FIGURES:
        medians = (results.median(peer, name) for peer in _HEADLINE_PEERS)
        rows.append([TITLES[name], *("not run" if m is None else number(m) for m in medians)])
    head, *body = (f"| {' | '.join(cells)} |\n" for cells in rows)
    return "".join([head, "|---" + "|--:" * len(_HEADLINE_PEERS) + "|\n", *body])


def _filled(page: Path, figures: str) -> str:
    before, begin, rest = page.read_text("utf-8").partition(_BEGIN)
    _, end, after = rest.partition(_END)
    if not end:
        raise Failure(f"{page} lacks the lines {_BEGIN.strip()} and {_END.strip()}")
    return f"{before}{begin}\n{figures}\n{end}{after}"


def publish(results: Results) -> None:
    texts = {
        _PAGE: _filled(_PAGE, f"{_IMAGE}\n\n{report.markdown(results)}"),
        _PAGE.with_suffix(".svg"): chart.svg(results),
        _README: _filled(_README, _headline(results)),
    }
    for path, text in texts.items():
        path.write_text(text, "utf-8")
