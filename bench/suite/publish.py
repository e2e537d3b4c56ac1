"""Puts results in docs/performance.md."""

from . import chart, report
from .process import ROOT, Failure
from .results import Results

_PAGE = ROOT / "docs/performance.md"
_BEGIN, _END = "<!-- bench/run --publish writes from here -->\n", "<!-- to here -->\n"
_IMAGE = "![The medians as bars; shorter is better](performance.svg)"


def publish(results: Results) -> None:
    before, begin, rest = _PAGE.read_text("utf-8").partition(_BEGIN)
    _, end, after = rest.partition(_END)
    if not end:
        raise Failure(f"{_PAGE} lacks the lines {_BEGIN.strip()} and {_END.strip()}")
    _PAGE.with_suffix(".svg").write_text(chart.svg(results), "utf-8")
    figures = f"\n{_IMAGE}\n\n{report.markdown(results)}\n"
    _PAGE.write_text(before + begin + figures + end + after, "utf-8")
