"""The figures that are reported, and what is asked of them."""

from typing import NamedTuple, Optional

from .results import TENFOLD, USUAL

# Rows measure these whole. They are reported less what no proxy had in the same run.
ADDED = ("first_p50", "first_p99", "later_p99")


class Figure(NamedTuple):
    name: str
    title: str
    # For each peer, the most that Tightbeam may take as a multiple of it.
    goals: dict[str, float] = {}
    streams: str = ""  # The figure that says with how many streams it was measured.


_PACED = {"nginx": 2, "portkey": 1 / 3, "litellm": 1 / 15}
_MEMORY = {"portkey": 1 / 4, "litellm": 1 / 10}
_AHEAD = {"portkey": 1.0, "litellm": 1.0}
_FIRST = {"portkey": 1 / 10, "litellm": 1 / 10}

FIGURES = [
    Figure("paced_cpu", "CPU per delta, paced, µs", _PACED, "paced_streams"),
    Figure("later_p99", "Added to later deltas, p99, ms", {"portkey": 1}, "paced_streams"),
    Figure("paced_streams", "Paced streams"),
    Figure("unpaced_cpu", "CPU per delta, unpaced, µs", {"portkey": 1 / 5, "litellm": 1 / 100}),
    Figure("unpaced_rate", "Unpaced deltas a second"),
    Figure("turn_cpu", "CPU per short turn, ms", {"portkey": 1 / 4, "litellm": 1 / 25}),
    Figure("turn_rate", "Short turns a second"),
    Figure("turn_bytes", "Their mean request to the provider, bytes"),
    Figure("first_p50", "Added to the first delta, p50, ms", _FIRST),
    Figure("first_p99", "Added to the first delta, p99, ms", _FIRST),
    Figure("first_samples", "Samples of that"),
    Figure("idle_pss", "Memory when idle, MiB", _MEMORY),
    Figure("open_pss", "Memory with open streams, MiB", _MEMORY, "open_streams"),
    Figure("open_streams", "Open streams"),
    Figure("start", "Start to first answer, ms", {"portkey": 1 / 5}),
    Figure("alone_paced_cpu", "One agent: CPU per delta, paced, µs", _AHEAD),
    Figure("alone_turn_cpu", "One agent: CPU per short turn, ms", _AHEAD),
]

# By column, figure and peer: where one column has a goal of its own.
OWN_GOALS = {("http", "paced_cpu", "nginx"): 1.5}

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
        Line("history_request", "Request to the provider, KB"),
        Line("memcpy", "memcpy of that, µs"),
        Line("nginx_turn_cpu", "nginx's CPU to relay that, µs"),
        Line("history_turn_cpu", "CPU per turn, µs; ratio to memcpy", base="memcpy"),
        Line("history_turn_cpu", "CPU per turn, µs; ratio to nginx", base="nginx_turn_cpu"),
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
