"""Keeping labels legible: shortened, thinned, and moved out of each other's way."""

from collections.abc import Sequence
from math import ceil
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.text import Annotation, Text
from matplotlib.transforms import IdentityTransform
from mpl_toolkits.mplot3d import proj3d

from skadditive._typing import Array
from skadditive.plot._display import GREY, PLAIN

FONT_SIZE = 8
LINE_INCHES = 0.15
LETTER_INCHES = 0.068
_MOST_POINT_LABELS = 150
_SIDES = [(1, 1), (-1, 1), (1, -1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1)]
# In points from the marker. A label at a far gap is tied to its marker by a line.
_NEAR_GAPS, _FAR_GAPS = (3, 7), (14, 22, 32, 44, 58)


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
        rotation=90 * is_crowded,
        **PLAIN,
    )


def room(ax: Axes) -> tuple[float, float]:
    """Return the inches that the axes and their labels have together."""
    figure: Any = ax.figure
    width, height = ax.get_position(original=True).size * figure.bbox.size / figure.dpi
    return width / 0.78, height / 0.78  # the default margins, which the layout takes back


def label_points(
    ax: Axes,
    points: Array,
    labels: Sequence[str],
    colours: Sequence[Any] = (),
    n_needed: int = 0,
) -> list[Annotation]:
    """Label the first points, in order of importance. A label that finds no room is hidden.

    The first `n_needed` labels look further for room, and may cover other markers.
    """
    colours = colours or [rcParams["text.color"]] * len(labels)
    notes = [
        ax.annotate(
            label,
            point[:2],
            (0, 0),
            textcoords="offset points",
            color=colour,
            fontsize=FONT_SIZE,
            annotation_clip=False,
            in_layout=False,
            **PLAIN,
        )
        for point, label, colour in zip(points[:_MOST_POINT_LABELS], labels, colours, strict=False)
    ]
    ax.add_artist(_Arranger(points, notes, n_needed))
    return notes


class _Arranger(Artist):
    """Places the labels just before they are drawn, when the axes' size is known."""

    zorder = Text.zorder - 0.1

    def __init__(self, points: Array, notes: list[Annotation], n_needed: int) -> None:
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
        markers, taken = np.c_[pixels - 2.9 * dot, pixels + 2.9 * dot], [np.zeros(4)]
        if ax.get_legend() is not None:
            taken.append(ax.get_legend().get_window_extent(renderer).extents)
        paths = [line.get_transform().transform_path(line.get_path()) for line in ax.lines]
        strokes = np.tile(
            np.vstack([np.empty((0, 2)), *(p.interpolated(100).vertices for p in paths)]), 2
        )
        leaders = []
        for number, (note, pixel) in enumerate(zip(self._notes, pixels, strict=False)):
            if note.axes is None or not (note.get_visible() or number in self._crowded_out):
                continue  # the user has removed or hidden it
            note.xy = points[number]
            note.set(visible=True, ha="center", va="center")
            half = np.array(Text.get_window_extent(note, renderer).size) / 2
            is_needed = number < self._n_needed
            gaps = np.repeat(_NEAR_GAPS + _FAR_GAPS * is_needed, len(_SIDES))
            offsets = np.resize(_SIDES, (len(gaps), 2)) * (half + gaps[:, None] * dot)
            low, high = pixel + offsets - half, pixel + offsets + half
            is_free = (low >= ax.bbox.p0).all(axis=1) & (high <= ax.bbox.p1).all(axis=1)
            is_free &= ~_overlap(low, high, np.array(taken))
            covers = _overlap(low, high, markers)
            is_free &= is_needed | ~covers
            # In points of distance: what it is worth to keep off a line, or off a marker.
            costs = gaps + 5 * _overlap(low, high, strokes) + 18 * covers
            best = np.where(is_free, costs, np.inf).argmin()
            note.set_visible(bool(is_free[best]))
            if not is_free[best]:
                self._crowded_out.add(number)
                continue
            self._crowded_out.discard(number)
            note.xyann = tuple(offsets[best] / dot)
            taken.append(np.r_[low[best] - dot, high[best] + dot])
            if gaps[best] in _FAR_GAPS:
                leaders.append([pixel, np.clip(pixel, low[best], high[best])])
        lines = LineCollection(leaders, colors=GREY, linewidths=0.5, transform=IdentityTransform())
        lines.set_figure(ax.figure)
        lines.draw(renderer)


def _overlap(low: Array, high: Array, boxes: Array) -> Array:
    """Tell which of the boxes from `low` to `high` meet any of the others."""
    meets = (boxes[:, :2] < high[:, None]) & (boxes[:, 2:] > low[:, None])
    return np.any(meets[..., 0] & meets[..., 1], axis=1)
