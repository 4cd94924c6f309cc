"""A report's plots, as images or as one figure. Imported only when they are asked for."""

from collections.abc import Sequence
from io import BytesIO

from skadditive import plot  # first, for its advice if matplotlib is missing

# isort: split

from matplotlib import pyplot as plt
from matplotlib.figure import Figure

from skadditive._report.panels import Panel
from skadditive.plot._display import Display
from skadditive.plot._means import CurveDisplay
from skadditive.plot._residuals import SpreadDisplay

_DISPLAYS: dict[str, type[Display]] = {
    "biplot": plot.BiplotDisplay,
    "box-cox": plot.BoxCoxDisplay,
    "curve": CurveDisplay,
    "half-normal": plot.HalfNormalDisplay,
    "heat map": plot.ResidualHeatmapDisplay,
    "interaction": plot.InteractionDisplay,
    "means": plot.MeansDisplay,
    "spread": SpreadDisplay,
    "surface": plot.SurfaceDisplay,
    "tukey": plot.TukeyDisplay,
}


def displays_of(panels: Sequence[Panel]) -> list[Display]:
    return [_DISPLAYS[picture.kind]._of(picture) for _, picture in panels]


def images(panels: Sequence[Panel]) -> list[tuple[str, bytes]]:
    """Draw each plot at its own size, as a captioned PNG."""
    drawn = []
    for (caption, _), display in zip(panels, displays_of(panels), strict=True):
        figure, buffer = Figure(figsize=display._size(), layout="constrained"), BytesIO()
        display.plot(figure.add_subplot())
        figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
        drawn.append((caption, buffer.getvalue()))
    return drawn


def overview(panels: Sequence[Panel]) -> Figure:
    """Draw the plots two to a row."""
    displays = displays_of(panels)
    if not displays:
        figure = plt.figure(figsize=(6, 1))
        figure.text(0.5, 0.5, "These data leave nothing to draw.", ha="center", va="center")
        return figure
    rows = [displays[i : i + 2] for i in range(0, len(displays), 2)]
    heights = [max(display._size()[1] for display in row) for row in rows]
    width = max(sum(display._size()[0] for display in row) for row in rows)
    figure = plt.figure(figsize=(width, sum(heights)), layout="constrained")
    for row, strip in zip(
        rows, figure.subfigures(len(rows), 1, False, height_ratios=heights)[:, 0], strict=True
    ):
        widths = [display._size()[0] for display in row]
        if len(row) == 1 and widths[0] < 0.8 * width:  # a lone plot keeps its shape
            widths.append(width - widths[0])
        places = strip.subfigures(1, len(widths), False, width_ratios=widths)[0]
        for display, place in zip(row, places, strict=False):
            display.plot(place.add_subplot())
    return figure
