"""What has been measured."""

from dataclasses import dataclass, field
from statistics import median
from typing import Optional

PEER_TITLES = {
    "direct": "No proxy",
    "nginx": "nginx",
    "portkey": "Portkey",
    "litellm": "LiteLLM",
    "http": "Tightbeam, HTTP",
    "grpc": "Tightbeam, gRPC",
    "socket": "Tightbeam, socket",
    "pod": "Tightbeam, pod",
}
OURS = ("http", "grpc", "socket", "pod")
USUAL, TENFOLD = "usual", "tenfold"


@dataclass
class Results:
    setting: str  # The machine, the versions and the number of runs.
    skipped: dict[str, str]  # Why, by peer.
    # By column and figure, a value for each run. A column is a peer, or a size of the growth rows.
    samples: dict[str, dict[str, list[float]]] = field(default_factory=dict)

    def add(self, column: str, figure: str, value: float) -> None:
        self.samples.setdefault(column, {}).setdefault(figure, []).append(value)

    def values(self, column: str, figure: str) -> list[float]:
        return self.samples.get(column, {}).get(figure, [])

    def median(self, column: str, figure: str) -> Optional[float]:
        values = self.values(column, figure)
        return median(values) if values else None


def number(value: float) -> str:
    """With three significant digits, or all that are before the point."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
