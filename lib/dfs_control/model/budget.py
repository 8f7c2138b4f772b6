"""The result of splitting a gate's error by cause."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from dfs_control.model import html

# What lessens each cause of error. A source of noise that has a name of its own takes the remedy for noise.
REMEDIES = {
    "pulse": "design it anew, with more iterations and with the duration left to the designer",
    "other nuclei": "decouple them, or design with them included",
    "rounding": "use more of the full scale, or a finer console",
    "probe": "design with the spectrometer, so that the pulse allows for its ring time",
    "RF spread": "design for this RF profile, or use a shorter sample",
    "relaxation": "a sample with longer T₁ and T₂ would lessen it",
    "jumps": "a shorter gate would lessen them, and postselection would remove those that leave the code",
    "noise": "design against this noise, if the pulse was not, or find its source",
}


@dataclass(frozen=True, eq=False, repr=False)
class Budget(Mapping[str, float]):
    """A gate's error split by cause, as `error_budget` returns it.

    It is a read-only mapping from each cause to about what removing that cause would gain in fidelity.

    Attributes
    ----------
    parts : dict of str to float
        The error due to each cause. The parts sum to `total`.
    total : float
        The error 1 - F with every cause present.
    accuracy : float
        The numerical accuracy of `total`. That of a part is at most twice as much.

    Examples
    --------
    >>> budget = Budget({"pulse": 1e-4, "relaxation": 3e-3}, total=3.1e-3, accuracy=1e-6)
    >>> budget["relaxation"]
    0.003
    >>> budget.advice
    'The largest cause is relaxation: a sample with longer T₁ and T₂ would lessen it.'
    """

    parts: dict[str, float]
    total: float
    accuracy: float

    def __getitem__(self, cause: str) -> float:
        return self.parts[cause]

    def __iter__(self) -> Iterator[str]:
        return iter(self.parts)

    def __len__(self) -> int:
        return len(self.parts)

    @property
    def advice(self) -> str:
        """A sentence that names the largest cause and its remedy."""
        worst = max(self, key=self.__getitem__)
        if self[worst] <= 2 * self.accuracy:
            return "No cause costs more than the accuracy of the simulation."
        return f"The largest cause is {worst}: {REMEDIES.get(worst, REMEDIES['noise'])}."

    def _rows(self) -> dict[str, str]:
        """Each part and the total as text. A part that is within its accuracy of zero is shown as 0."""
        rows = {cause: f"{error:.1e}" if abs(error) > 2 * self.accuracy else "0" for cause, error in self.items()}
        rows["total"] = f"{self.total:.2e}"
        return rows

    def __repr__(self) -> str:
        width = max(len(cause) for cause in self)
        lines = [f"{cause:{width}} {error:>8}" for cause, error in self._rows().items()]
        return "\n".join([*lines, self.advice])

    def _repr_html_(self) -> str:
        errors = [*self.values(), self.total]
        full_scale = max(errors) or 1
        lengths = [max(0.0, error) / full_scale for error in errors]
        return html.bars_html(f"Error budget. {self.advice}", self._rows(), lengths)
