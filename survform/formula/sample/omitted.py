"""The account of what an analysis left out."""

from dataclasses import dataclass, field

from survform.core.saving import saved


@saved
@dataclass(frozen=True)
class Omitted:
    """What was left out: rows in all and for each reason, and follow-up outside the breaks."""

    rows: int = 0
    reasons: dict[str, int] = field(default_factory=dict)
    time: float = 0.0
    events: float = 0.0

    def __add__(self, other: "Omitted") -> "Omitted":
        reasons = dict(self.reasons)
        for reason, count in other.reasons.items():
            reasons[reason] = reasons.get(reason, 0) + count
        return Omitted(
            self.rows + other.rows, reasons, self.time + other.time, self.events + other.events
        )

    @property
    def outside(self) -> str:
        """A sentence on the follow-up outside the breaks; empty if there is none."""
        if not self.time and not self.events:
            return ""
        return (
            f"Follow-up outside the breaks of tcut() is left out: {self.time:,.6g} units of "
            f"person-time, with {self.events:,.6g} events."
        )

    @property
    def notes(self) -> list[str]:
        """Sentences for a summary."""
        reasons = "; ".join(f"{reason}: {count}" for reason, count in self.reasons.items())
        dropped = (
            f"{self.rows} row{'s' * (self.rows != 1)} dropped ({reasons})." if self.rows else ""
        )
        return [note for note in (dropped, self.outside) if note]
