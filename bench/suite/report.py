"""Results as Markdown."""

import statistics
from typing import Optional

from .goals import ADDED, FIGURES, GROWTH, GROWTH_COLUMNS, OWN_GOALS, Line
from .results import OURS, PEER_TITLES, TENFOLD, USUAL, Results, number


def median_and_range(samples: list[float]) -> str:
    return f"{statistics.median(samples):.3g} ({min(samples):.3g} to {max(samples):.3g})"


def _table(head: list[str], rows: list[list[str]]) -> str:
    lines = [f"| {' | '.join(cells)} |" for cells in [head, *rows]]
    return "\n".join([lines[0], "|---" * len(head) + "|", *lines[1:]]) if rows else ""


def _cell(results: Results, column: str, figure: str) -> str:
    values, middle = results.values(column, figure), results.median(column, figure)
    if middle is None:
        return ""
    low, high = number(min(values)), number(max(values))
    text = number(middle) if low == high else f"{number(middle)} ({low} to {high})"
    return f"{text} in all" if column == "direct" and figure in ADDED else text


def _ratio(value: float) -> str:
    return f"1/{number(1 / value)}" if 0 < value < 0.5 else f"{number(value)}×"


def _verdict(value: Optional[float], base: Optional[float], most: Optional[float]) -> str:
    if value is None or base is None:
        return ""
    ratio = _ratio(value / base) if value > 0 and base > 0 else "lost in noise"
    return ratio if most is None else f"{ratio}, {'met' if value <= most * base else '**missed**'}"


def _figures(results: Results) -> str:
    peers = [peer for peer in PEER_TITLES if peer in results.samples]
    rows = [[f.title, *(_cell(results, peer, f.name) for peer in peers)] for f in FIGURES]
    return _table(["", *(PEER_TITLES[peer] for peer in peers)], [r for r in rows if any(r[1:])])


def _against(results: Results, ours: str, peer: str, figure: str, most: float) -> str:
    value = results.median(ours, figure)
    if own := OWN_GOALS.get((ours, figure, peer)):
        verdict = _verdict(value, results.median(peer, figure), own)
        return verdict and f"{verdict} (its goal is {_ratio(own)})"
    count, full = (results.median(column, "open_streams") for column in (ours, peer))
    idle = results.median(ours, "idle_pss")
    if figure != "open_pss" or not (value and idle and count and full) or count == full:
        return _verdict(value, results.median(peer, figure), most)
    # Sidecars: the first pays for the pages that all share, and each further one adds the same.
    value = idle + (value - idle) / (count - 1) * (full - 1)
    scaled = _verdict(value, results.median(peer, figure), most)
    return f"{scaled} (scaled from {number(count)} streams)"


def _goals(results: Results) -> str:
    fronts = [front for front in OURS if front in results.samples]
    rows = [
        [figure.title, PEER_TITLES[peer], _ratio(most)]
        + [_against(results, front, peer, figure.name, most) for front in fronts]
        for figure in FIGURES
        for peer, most in figure.goals.items()
    ]
    head = ["", "Against", "Goal", *(PEER_TITLES[front] for front in fronts)]
    return _table(head, [row for row in rows if any(row[3:])])


def _growth_row(results: Results, line: Line) -> list[str]:
    if line.base:
        pairs = [(size, size, line.base) for size in GROWTH_COLUMNS]
    else:
        pairs = [(TENFOLD, USUAL, line.name)]
    verdicts = [
        _verdict(results.median(size, line.name), results.median(base_size, base), line.most)
        for size, base_size, base in pairs
    ]
    cells = [_cell(results, size, line.name) for size in GROWTH_COLUMNS]
    goal = _ratio(line.most) if line.most else ""
    return [line.title, *cells, goal, "; ".join(filter(None, verdicts))]


def _growth(results: Results) -> str:
    if USUAL not in results.samples:
        return ""
    rows = []
    for title, lines in GROWTH.items():
        rows.append([f"**{title}**", "", "", "", ""])
        rows += [row for row in (_growth_row(results, line) for line in lines) if row[-1]]
    return _table(["Growth", *GROWTH_COLUMNS.values(), "Goal", "Ratio"], rows)


def markdown(results: Results) -> str:
    skipped = [f"{PEER_TITLES[peer]} was not run: {why}." for peer, why in results.skipped.items()]
    parts = [results.setting, *skipped, _figures(results), _goals(results), _growth(results)]
    return "\n\n".join(filter(None, parts)) + "\n"
