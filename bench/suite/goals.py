"""The figures that are reported, and what is asked of them."""

from typing import NamedTuple, Optional

from .results import TENFOLD, USUAL

# Rows measure these whole. They are reported less the figure named here, which no proxy had in the
# same run.
ADDED = {
    **{name: name for name in ("first_p50", "first_p99", "later_p99")},
    **{
        f"{row}_first_{percentile}": f"session_first_{percentile}"
        for row in ("session", "translated")
        for percentile in ("p50", "p99")
    },
}


class Figure(NamedTuple):
    name: str
    title: str
    streams: str = ""  # The figure that says with how many streams it was measured.


FIGURES = [
    Figure("session_cpu", "CPU per turn of a session, ms", "sessions"),
    Figure("session_first_p50", "Session: added to first delta, p50, ms", "sessions"),
    Figure("session_first_p99", "Session: added to first delta, p99, ms", "sessions"),
    Figure("translated_cpu", "CPU per translated turn, ms", "sessions"),
    Figure("translated_first_p50", "Translated: added to first delta, p50, ms", "sessions"),
    Figure("turn_cpu", "CPU per short turn, ms"),
    Figure("first_p50", "Short turn: added to first delta, p50, ms"),
    Figure("first_p99", "Short turn: added to first delta, p99, ms"),
    Figure("paced_cpu", "CPU per paced delta, µs", "paced_streams"),
    Figure("later_p99", "Added to a paced delta, p99, ms", "paced_streams"),
    Figure("idle_pss", "Memory when idle, MiB"),
    Figure("open_pss", "Memory with 500 open streams, MiB", "open_streams"),
    Figure("start", "Start to first answer, ms"),
]
TITLES = {figure.name: figure.title for figure in FIGURES}


class Goal(NamedTuple):
    """`ours` may take at most `most` times what the best of `peers` takes."""

    figure: str
    peers: tuple[str, ...]
    most: float
    ours: str = "http"


_GATEWAYS = "portkey", "litellm"
GOALS = [
    Goal("session_cpu", ("nginx",), 3),
    Goal("session_cpu", ("portkey",), 1 / 5),
    Goal("session_first_p50", _GATEWAYS, 1 / 5),
    Goal("session_first_p99", _GATEWAYS, 1 / 5),
    Goal("translated_cpu", ("litellm",), 1 / 10),
    Goal("turn_cpu", ("portkey",), 1 / 5),
    Goal("first_p50", _GATEWAYS, 1 / 10),
    Goal("first_p99", _GATEWAYS, 1 / 10),
    Goal("paced_cpu", ("nginx",), 1.25),
    Goal("paced_cpu", ("portkey",), 1 / 3),
    Goal("paced_cpu", ("nginx",), 2, ours="grpc"),
    Goal("idle_pss", ("portkey",), 1 / 5),
    Goal("open_pss", ("portkey",), 1 / 4),
]

NOISE = 1.25  # Up to this multiple, two figures count as the same.


class Line(NamedTuple):
    """A row of the growth table."""

    name: str
    title: str
    most: Optional[float] = None  # The limit on its ratio.
    # Its ratio is to this figure, at each size. Without one it is the tenfold to the usual.
    base: str = ""


GROWTH_COLUMNS = {USUAL: "Usual", TENFOLD: "Ten times"}
GROWTH = {
    "History of 200 and 2,000 messages": [
        Line("history_delta_cpu", "CPU per delta, µs", NOISE),
        Line("load", "Loading it, ms", 10 * NOISE),
        Line("history_turn_cpu", "CPU per turn, µs"),
    ],
    "History of 5 and 50 images": [
        Line("images_log", "Log, MB"),
        Line("images_cold", "A turn after a restart, ms"),
        Line("images_warm", "The next turn, ms"),
        Line("images_pss", "Memory then, MiB"),
    ],
    "1,000 and 10,000 stored conversations": [
        Line("stored_start", "Start to first answer, ms", NOISE),
        Line("stored_pss", "Memory then, MiB", NOISE),
    ],
    "After 10,000 and 100,000 turns": [
        Line("endurance_pss", "Memory, MiB", NOISE),
        Line("endurance_descriptors", "Descriptors", NOISE),
    ],
    "Beside 1 and 10 agents with 9 MB answers": [
        Line("beside_reading", "Others' deltas while those read, p99, ms"),
        Line("beside_stalled", "While those have stopped; ratio to that", NOISE, "beside_reading"),
    ],
}
