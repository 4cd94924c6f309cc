"""Which plots a report shows. Imported only when they are asked for."""

from io import BytesIO
from math import prod

from skadditive import plot  # first, for its advice if matplotlib is missing

# isort: split

from matplotlib import pyplot as plt
from matplotlib.figure import Figure

from skadditive._inference.noise.choice import choose_noise
from skadditive._report.findings import Findings
from skadditive.plot._display import Display

# A map of more cells than this would show nothing, and so would more lines.
_MOST_CELLS = 1_000_000
_MOST_LINES = 500


def images(found: Findings) -> list[tuple[str, bytes]]:
    """Draw each plot at its own size, as a captioned PNG."""
    drawn = []
    for caption, display in _displays(found):
        figure, buffer = Figure(figsize=display._size(), layout="constrained"), BytesIO()
        display.plot(figure.add_subplot())
        figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
        drawn.append((caption, buffer.getvalue()))
    return drawn


def overview(found: Findings) -> Figure:
    """Draw the plots two to a row."""
    displays = [display for _, display in _displays(found)]
    rows = [displays[i : i + 2] for i in range(0, len(displays), 2)]
    heights = [max(display._size()[1] for display in row) for row in rows]
    width = max(sum(display._size()[0] for display in row) for row in rows)
    figure = plt.figure(figsize=(width, sum(heights)), layout="constrained")
    for row, strip in zip(
        rows, figure.subfigures(len(rows), 1, False, height_ratios=heights)[:, 0], strict=True
    ):
        widths = [display._size()[0] for display in row]
        for display, panel in zip(
            row, strip.subfigures(1, len(row), False, width_ratios=widths)[0], strict=True
        ):
            display.plot(panel.add_subplot())
    return figure


def _displays(found: Findings) -> list[tuple[str, Display]]:
    data, design = found.data, found.data.design
    table = choose_noise(data=data).observe(found.model, data.values, data.resolution)
    shown: list[tuple[str, Display]] = []
    if design.ndim > 1 and min(prod(design.shape), design.size * max(design.shape)) <= _MOST_CELLS:
        caption = "What the additive model leaves. Noise has no pattern."
        shown.append((caption, plot.ResidualHeatmapDisplay._from_batch(table)))
        lines = plot.InteractionDisplay._from_observations(data)
        # In a Latin square or a fraction, a further factor changes along each line.
        if len(lines.means) <= _MOST_LINES and 2 * design.n_missing < prod(design.shape):
            shown.append(("Without any interaction, the lines are parallel.", lines))
    caption = "A slope suggests another scale; a lone point, an outlier."
    shown.append((caption, plot.TukeyDisplay._from_batch(table)))
    if found.factorial is not None and found.factorial.pseudo_standard_error > 0:
        caption = "Effects past the margins are active."
        shown.append((caption, plot.HalfNormalDisplay(found.factorial)))
    elif found.cause.profile is not None:
        caption = "The powers above the dashed line fit the data."
        shown.append((caption, plot.BoxCoxDisplay(found.cause.profile)))
    elif found.n_components and design.ndim == 2:
        caption = "Levels that point the same way do better together than their effects predict."
        shown.append((caption, plot.BiplotDisplay._from_batch(table)))
    elif found.test.null_distribution is not None:
        caption = "The smallest p-value of the tests, and how it falls under additivity."
        shown.append((caption, plot.NullDistributionDisplay(found.test)))
    return shown
