"""Results as an SVG: a panel of bars for each figure that has a goal."""

from html import escape

from .goals import FIGURES, GOALS, Figure
from .report import streams_note
from .results import OURS, PEER_TITLES, Results, number

_COLUMNS = 3
_PANEL_WIDTH, _LABEL_WIDTH, _BAR_WIDTH = 310, 115, 135
_LINE = 19


def _bars(results: Results, figure: Figure) -> dict[str, float]:
    medians = {peer: results.median(peer, figure.name) for peer in PEER_TITLES if peer != "direct"}
    return {peer: value for peer, value in medians.items() if value is not None}


def _panel(results: Results, figure: Figure) -> list[str]:
    bars = _bars(results, figure)
    longest = max(*bars.values(), 1e-9)
    shapes = [f'<text font-weight="bold">{escape(figure.title)}</text>']
    for line, (peer, value) in enumerate(bars.items(), 1):
        y, width = line * _LINE, max(value / longest * _BAR_WIDTH, 1)
        colour = "#f0a030" if peer in OURS else "#c3cad3"
        text = number(value) + streams_note(results, figure, peer)
        # A label that would run into the next panel goes on its bar.
        is_inside = width + 6.5 * len(text) > _PANEL_WIDTH - _LABEL_WIDTH - 10
        shapes += [
            f'<text y="{y}">{PEER_TITLES[peer]}</text>',
            f'<rect x="{_LABEL_WIDTH}" y="{y - 11}" width="{width:.1f}" height="14"'
            f' fill="{colour}"/>',
            f'<text x="{_LABEL_WIDTH + 4 + (0 if is_inside else width):.1f}" y="{y}">{text}</text>',
        ]
    return shapes


def svg(results: Results) -> str:
    judged = {goal.figure for goal in GOALS}
    figures = [figure for figure in FIGURES if figure.name in judged and _bars(results, figure)]
    panel_height = (len(PEER_TITLES) + 1) * _LINE
    width, height = _COLUMNS * _PANEL_WIDTH + 10, -(-len(figures) // _COLUMNS) * panel_height + 5
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}"'
        ' font-family="sans-serif" font-size="12">',
        f'<rect width="{width}" height="{height}" fill="white"/>',
    ]
    for index, figure in enumerate(figures):
        row, column = divmod(index, _COLUMNS)
        place = f"translate({10 + column * _PANEL_WIDTH} {22 + row * panel_height})"
        lines += [f'<g transform="{place}">', *_panel(results, figure), "</g>"]
    return "\n".join([*lines, "</svg>\n"])
