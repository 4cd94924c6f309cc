"""What all displays share: their axes, their colours, and plain text."""

from collections.abc import Sequence
from inspect import signature
from typing import Any, TypeVar

from matplotlib import pyplot as plt
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.transforms import offset_copy

from skadditive._pictures.layout import Picture
from skadditive.plot._fonts import cover_glyphs

# Okabe and Ito's colours, which the colour-blind can tell apart, without their yellow.
# None stands for their black, which must be white on a dark ground.
BLUE, RED, GREY = "#0072B2", "#D55E00", "#808080"
COLOURS = (BLUE, RED, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", None, "#999999")
MARKERS = "os^vDPX*"
LARGEST_INCHES = 12

# A user's label must never be read as mathematics or TeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}

D = TypeVar("D", bound="Display")


class Display:
    """A plot's data, which `plot` draws. It stores `ax_`, `figure_` and its artists."""

    _response = "response"
    _projection: str | None = None

    def plot(self: D, ax: Axes | None = None) -> D:
        """Draw the display, or draw it again.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        object
            This display, with its artists as attributes.
        """
        if ax is None:
            figure = plt.figure(figsize=self._size(), layout="constrained")
            ax = figure.add_subplot(projection=self._projection)
        self.ax_, self.figure_ = ax, ax.figure
        self._draw(ax)
        cover_glyphs(ax.figure)
        return self

    @classmethod
    def _of(cls: type[D], picture: Picture) -> D:
        """Make the display of a picture. What its constructor does not take becomes private."""
        taken = signature(cls).parameters
        display = cls(**{name: value for name, value in picture.values.items() if name in taken})
        for name, value in picture.values.items():
            if name not in taken:
                setattr(display, f"_{name}", value)
        return display

    def _size(self) -> tuple[float, float]:
        return 6.0, 4.2

    def _draw(self, ax: Any) -> None:
        raise NotImplementedError


def name_axes(ax: Axes, x: str, y: str, title: str) -> None:
    """Set the axis labels and the title."""
    ax.set_xlabel(x, **PLAIN)
    ax.set_ylabel(y, **PLAIN)
    ax.set_title(title, fontsize="medium", **PLAIN)


def add_legend(ax: Axes, artists: Sequence[Any], labels: Sequence[str], **options: Any) -> None:
    """Add a legend whose labels stay as they are, even with a leading underscore."""
    legend = ax.legend(artists, [" "] * len(labels), fontsize="small", **options)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **PLAIN)
    legend.get_title().set(fontsize="small", **PLAIN)


def below(ax: Any) -> dict[str, Any]:
    """Place a legend under the axis label, whatever the size of the axes."""
    return {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "bbox_transform": offset_copy(ax.transAxes, ax.figure, y=-32, units="points"),
        "frameon": False,
    }


BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}


def line_style(index: int) -> dict[str, Any]:
    """Return a colour and a marker, so that neither has to tell lines apart alone."""
    marker = MARKERS[(index + index // len(COLOURS)) % len(MARKERS)]
    colour = COLOURS[index % len(COLOURS)] or rcParams["text.color"]
    return {"color": colour, "marker": marker, "markersize": 5}
