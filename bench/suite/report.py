"""Results as Markdown."""

import statistics
from typing import Optional

from .goals import FIGURES, GOALS, GROWTH, GROWTH_COLUMNS, TITLES, Figure, Goal, Line
from .results import PEER_TITLES, TENFOLD, USUAL, Results, number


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
    return number(middle) if low == high else f"{number(middle)} ({low} to {high})"


def _ratio(value: float) -> str:
    return f"1/{number(1 / value)}" if 0 < value < 0.5 else f"{number(value)}×"


def _verdict(value: Optional[float], base: Optional[float], most: Optional[float]) -> str:
    if value is None or base is None:
        return ""
    ratio = _ratio(value / base) if value > 0 and base > 0 else "lost in noise"
    return ratio if most is None else f"{ratio}, {'met' if value <= most * base else '**missed**'}"


def streams_note(results: Results, figure: Figure, peer: str) -> str:
    """Has the number of streams, where that is less than another peer's."""
    counts = {other: results.median(other, figure.streams) or 0 for other in PEER_TITLES}
    return f", {number(counts[peer])} streams" if counts[peer] < max(counts.values()) else ""


def _figure_cell(results: Results, figure: Figure, peer: str) -> str:
    cell = _cell(results, peer, figure.name)
    return cell and cell + streams_note(results, figure, peer)


def _figures(results: Results) -> str:
    peers = [peer for peer in PEER_TITLES if peer in results.samples and peer != "direct"]
    rows = [[f.title, *(_figure_cell(results, f, peer) for peer in peers)] for f in FIGURES]
    return _table(["", *(PEER_TITLES[peer] for peer in peers)], [r for r in rows if any(r[1:])])


def _goal_row(results: Results, goal: Goal) -> list[str]:
    """Is empty unless all that the goal compares has been measured."""
    ours = results.median(goal.ours, goal.figure)
    theirs = {peer: value for peer in goal.peers
              if (value := results.median(peer, goal.figure)) is not None}
    if ours is None or len(theirs) < len(goal.peers):
        return []
    best = min(theirs, key=lambda peer: theirs[peer])
    names = [TITLES[goal.figure], PEER_TITLES[goal.ours], PEER_TITLES[best]]
    return [*names, _ratio(goal.most), _verdict(ours, theirs[best], goal.most)]


def _goals(results: Results) -> str:
    rows = [row for goal in GOALS if (row := _goal_row(results, goal))]
    return _table(["", "Of", "Against", "Goal", "Result"], rows)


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
