"""What all plots share: the axes, what they already hold, the colours and safe labels."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from survform.core.errors import import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which readers with colour-vision deficiency can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", ":", "-.")
GREY = "#666666"


def axes(ax: "Axes | None", size: tuple[float, float] = (6.4, 4.4)) -> "Axes":
    """The caller's axes, or new ones in the house style."""
    if ax is not None:
        return ax
    pyplot = import_extra("matplotlib.pyplot", "plot")
    new = pyplot.subplots(figsize=size, layout="constrained")[1]
    new.spines[["top", "right"]].set_visible(False)
    return new


def line_style(position: int) -> dict[str, Any]:
    """The colour of a group's line, with another dash each time the colours run out."""
    lap, color = divmod(position, len(COLORS))
    return {"color": COLORS[color], "linestyle": DASHES[lap % len(DASHES)]}


class Labels(list[str]):
    """The names of some groups, with each one's place in the order of colours."""

    def __init__(self, names: Sequence[str], places: Sequence[int] | None = None) -> None:
        super().__init__(names)
        self.places = list(range(len(names)) if places is None else places)


@dataclass
class Drawn:
    """What our earlier plots put on some axes, so that the next can join them."""

    labels: list[str] = field(default_factory=list)
    places: list[int] = field(default_factory=list)
    latest: list[dict[str, Any]] = field(default_factory=list)  # the last plot's styles
    limits: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, list[Any]] = field(default_factory=dict)

    def add(self, labels: Sequence[str]) -> list[str]:
        """Give more groups their own colours, or the next free ones; and tell their names apart."""
        wanted = labels.places if isinstance(labels, Labels) else range(len(labels))
        taken = set(self.places)
        spare = iter(sorted(set(range(len(taken) + len(labels))) - taken - set(wanted)))
        places = [next(spare) if place in taken else place for place in wanted]
        names = [f"{s} ({n + 1})" if (n := self.labels.count(s)) else s for s in labels]
        self.labels += labels
        self.places += places
        self.latest = [line_style(place) for place in places]
        return names

    def show(self, ax: "Axes", axis: str, low: float, high: float) -> None:
        """Set an axis to cover this range and those before it, unless the user has set it since."""
        if earlier := self.limits.get(axis):
            if getattr(ax, f"get_{axis}lim")() != earlier:
                return
            low, high = min(low, earlier[0]), max(high, earlier[1])
        self.limits[axis] = getattr(ax, f"set_{axis}lim")(low, high)


def drawn(ax: "Axes") -> Drawn:
    """The record of some axes. It lives on their background, which `clear()` replaces."""
    return vars(ax.patch).setdefault("_survform", Drawn())


def plain_log_ticks(axis: Any, span: float) -> None:
    """Plain numbers on a log axis whose ends differ by the factor `span`."""
    ticker = import_extra("matplotlib.ticker", "plot")
    decades = ticker.LogLocator(subs=(1, 2, 5) if span < 1000 else (1,))
    axis.set(
        major_locator=decades if span > 5 else ticker.MaxNLocator(6, steps=[1, 2, 5, 10]),
        major_formatter="{x:g}",
        minor_formatter=ticker.NullFormatter(),
    )


def literal(label: Any) -> str:
    """A label that matplotlib shows as it is: not as mathematics, nor hidden from a legend."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text
