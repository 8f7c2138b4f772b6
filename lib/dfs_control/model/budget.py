"""The result of splitting a gate's error by cause."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from dfs_control.model import html

REMEDIES = {
    "pulse": "design for longer, or allow more RF",
    "other nuclei": "decouple them, or design with them included",
    "rounding": "use more of the full scale, or a finer console",
    "probe": "design with the spectrometer, so that the pulse allows for its ring time",
    "RF spread": "design for this RF profile, or use a shorter sample",
    "relaxation": "make the gate shorter",
    "noise": "design against this noise, or allow more RF energy",
}


@dataclass(frozen=True, eq=False, repr=False)
class Budget(Mapping[str, float]):
    """A mapping from each cause to about what removing it would gain. The parts sum to `total`."""

    parts: dict[str, float]
    total: float
    accuracy: float  # of the total; that of a part is at most twice as much

    def __getitem__(self, cause: str) -> float:
        return self.parts[cause]

    def __iter__(self) -> Iterator[str]:
        return iter(self.parts)

    def __len__(self) -> int:
        return len(self.parts)

    @property
    def advice(self) -> str:
        """What to improve first."""
        worst = max(self, key=self.__getitem__)
        if self[worst] <= 2 * self.accuracy:
            return "No cause costs more than the accuracy of the simulation."
        return f"The largest cause is {worst}: {REMEDIES[worst]}."

    def _rows(self) -> dict[str, str]:
        shown = {cause: f"{error:.1e}" if abs(error) > 2 * self.accuracy else "0" for cause, error in self.items()}
        return shown | {"total": f"{self.total:.2e}"}

    def __repr__(self) -> str:
        width = max(map(len, self))
        return "\n".join([*(f"{cause:{width}} {error:>8}" for cause, error in self._rows().items()), self.advice])

    def _repr_html_(self) -> str:
        largest = max(*self.values(), self.total) or 1
        lengths = [max(0.0, error) / largest for error in (*self.values(), self.total)]
        return html.bars_html(f"Error budget. {self.advice}", self._rows(), lengths)
