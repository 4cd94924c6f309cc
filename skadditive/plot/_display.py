"""What all displays share: axes, colours, fonts and legible labels."""

from collections.abc import Mapping, Sequence
from functools import cache
from inspect import signature
from math import ceil
from typing import Any, TypeVar

import numpy as np
from matplotlib import font_manager, rcParams
from matplotlib import pyplot as plt
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.text import Annotation, Text
from matplotlib.transforms import IdentityTransform, offset_copy
from mpl_toolkits.mplot3d import proj3d

from skadditive._pictures.layout import Picture
from skadditive._typing import Array

FONT_SIZE = 8
LINE_INCHES = 0.15
LETTER_INCHES = 0.068
_MOST_POINT_LABELS = 150
_SIDES = [(1, 1), (-1, 1), (1, -1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1)]
# In points from the marker. A label at a far gap is tied to its marker by a line.
_NEAR_GAPS, _FAR_GAPS = (3, 7), (14, 22, 32, 44, 58)

# Okabe and Ito's colours, which the colour-blind can tell apart, without their yellow.
# None stands for their black, which must be white on a dark ground.
BLUE, RED, GREY = "#0072B2", "#D55E00", "#808080"
COLOURS = (BLUE, RED, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", None, "#999999")
MARKERS = "os^vDPX*"
LARGEST_INCHES = 12


def cover_glyphs(figure: Any) -> None:
    """Give each text that needs them some installed fonts to fall back on."""
    for text in figure.findobj(Text):
        letters = frozenset(ord(letter) for letter in text.get_text() if not letter.isascii())
        if letters:
            own = _glyphs(str(font_manager.findfont(text.get_fontproperties())))
            families = [*text.get_fontfamily(), *_covering(letters - own)]
            text.set_fontfamily(list(dict.fromkeys(families)))


@cache
def _covering(missing: frozenset[int]) -> list[str]:
    """List font families that have these characters between them, as far as any has."""
    # Last Resort has a placeholder for every character.
    installed = font_manager.fontManager.ttflist
    fonts = [f for f in installed if f.style == "normal" and "Last Resort" not in f.name]
    fonts.sort(key=lambda f: (f.weight not in (400, "normal"), "Sans" not in f.name, f.name))
    families = []
    for font in fonts:
        if missing and missing & _glyphs(font.fname):  # a font is opened only if need be
            families.append(font.name)
            missing -= _glyphs(font.fname)
    return families


@cache
def _glyphs(path: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):  # a font that was removed, or that FreeType cannot scale
        return frozenset()


def label_inches(labels: Sequence[str]) -> float:
    """Estimate the width of the longest label."""
    return LETTER_INCHES * max(map(len, labels))


def set_level_ticks(axis: Any, labels: Sequence[str], inches: float) -> None:
    """Label levels 0, 1, ... along about so many inches: upright if need be, or thinned."""
    step = ceil(len(labels) * LINE_INCHES * 0.85 / max(inches, 1))
    is_crowded = axis.axis_name == "x" and len(labels) * (label_inches(labels) + 0.1) > inches
    axis.set_ticks(
        range(0, len(labels), step),
        labels[::step],
        fontsize=FONT_SIZE,
        rotation=90 if is_crowded else 0,
        **PLAIN,
    )


def room(ax: Any) -> tuple[float, float]:
    """Return the inches that the axes and their labels have together."""
    width, height = ax.get_position(original=True).size * ax.figure.bbox.size / ax.figure.dpi
    return width / 0.78, height / 0.78  # the default margins, which the layout takes back


def label_points(
    ax: Axes, points: Array, labels: Mapping[int, str], n_needed: int = 0
) -> list[Annotation]:
    """Label some of the points, given by position and in order of importance.

    A label keeps off all the points, and is hidden if it finds no room. The first `n_needed`
    look further for room, and may cover other markers.
    """
    notes = {
        position: ax.annotate(
            labels[position],
            (points[position, 0], points[position, 1]),
            (0, 0),
            textcoords="offset points",
            fontsize=FONT_SIZE,
            ha="center",
            va="center",
            annotation_clip=False,
            in_layout=False,
            **PLAIN,
        )
        for position in list(labels)[:_MOST_POINT_LABELS]
    }
    ax.add_artist(_Arranger(points, notes, n_needed))
    return list(notes.values())


class _Arranger(Artist):
    """Places the labels just before they are drawn, when the axes' size is known.

    Each label in turn takes the cheapest free place around its marker. All is measured in
    pixels, and a box is a row (left, bottom, right, top).
    """

    zorder = Text.zorder - 0.1

    def __init__(self, points: Array, notes: dict[int, Annotation], n_needed: int) -> None:
        super().__init__()
        self._points, self._notes, self._n_needed = points, notes, n_needed
        self._crowded_out: set[int] = set()
        self.set_in_layout(False)

    def draw(self, renderer: Any) -> None:
        ax: Any = self.axes
        points = self._points
        if points.shape[1] == 3:
            points = np.column_stack(proj3d.proj_transform(*points.T, ax.get_proj())[:2])
        pixels, dot = ax.transData.transform(points), renderer.points_to_pixels(1)
        # What is in the way: the markers, points along the lines, the legend and earlier labels.
        markers = np.c_[pixels - 2.9 * dot, pixels + 2.9 * dot]
        paths = [line.get_transform().transform_path(line.get_path()) for line in ax.lines]
        strokes = [np.tile(path.interpolated(100).vertices, 2) for path in paths]
        legend = ax.get_legend()
        taken = [] if legend is None else [legend.get_window_extent(renderer).extents]
        leaders = []
        for number, (position, note) in enumerate(self._notes.items()):
            if note.axes is None or not (note.get_visible() or position in self._crowded_out):
                continue  # the user has removed or hidden it
            note.xy, pixel = points[position], pixels[position]
            note.set_visible(True)  # a hidden text has no size
            half = np.array(Text.get_window_extent(note, renderer).size) / 2
            is_needed = number < self._n_needed
            # The places to try: each side at each gap.
            gaps = np.repeat(_NEAR_GAPS + _FAR_GAPS if is_needed else _NEAR_GAPS, len(_SIDES))
            offsets = np.resize(_SIDES, (len(gaps), 2)) * (half + gaps[:, None] * dot)
            low, high = pixel + offsets - half, pixel + offsets + half
            is_inside = (low >= ax.bbox.p0).all(axis=1) & (high <= ax.bbox.p1).all(axis=1)
            covers = _overlap(low, high, [markers])
            is_free = is_inside & ~_overlap(low, high, taken) & (is_needed | ~covers)
            if not is_free.any():
                note.set_visible(False)
                self._crowded_out.add(position)
                continue
            self._crowded_out.discard(position)
            # In points of distance: what it is worth to keep off a line, or off a marker.
            costs = gaps + 5 * _overlap(low, high, strokes) + 18 * covers
            best = np.where(is_free, costs, np.inf).argmin()
            note.xyann = tuple(offsets[best] / dot)
            taken.append(np.r_[low[best] - dot, high[best] + dot])
            if gaps[best] in _FAR_GAPS:
                leaders.append([pixel, np.clip(pixel, low[best], high[best])])
        lines = LineCollection(
            leaders, colors=GREY, linewidths=0.5, transform=IdentityTransform(), figure=ax.figure
        )
        lines.draw(renderer)


def _overlap(low: Array, high: Array, obstacles: Sequence[Array]) -> Array:
    """Tell which of the places, with corners `low` and `high`, meet any obstacle's boxes."""
    boxes = np.vstack([np.empty((0, 4)), *obstacles])
    meets = (boxes[:, :2] < high[:, None]) & (boxes[:, 2:] > low[:, None])  # (places, boxes, 2)
    return np.any(meets[..., 0] & meets[..., 1], axis=1)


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
            _, ax = plt.subplots(
                figsize=self._size(),
                layout="constrained",
                subplot_kw={"projection": self._projection},
            )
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
