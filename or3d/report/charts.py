"""Small charts as inline SVG and CSS. Importing matplotlib would take longer than the whole report."""

from collections.abc import Sequence

import numpy as np

from or3d.report.markup import Markup, number, tag

WIDTH, HEIGHT = 280, 130
LEFT, RIGHT, TOP_MARGIN, BOTTOM_MARGIN = 66, 8, 8, 20


def curve(values: Sequence[float]) -> Markup:
    """A quantity against the step, on a linear scale. Steps whose value is not finite are left out."""
    every = np.asarray(values, float)
    steps = np.flatnonzero(np.isfinite(every))
    if not len(steps):
        return tag("p", "no finite value")
    low, high = every[steps].min(), every[steps].max()
    right, bottom = WIDTH - RIGHT, HEIGHT - BOTTOM_MARGIN
    # One point a pixel is all that can be seen, but the extremes must be among them.
    evenly = np.linspace(0, len(steps) - 1, right - LEFT).round().astype(int)
    shown = steps[np.union1d(evenly, [every[steps].argmin(), every[steps].argmax()])]
    x = LEFT + shown / max(len(every) - 1, 1) * (right - LEFT)
    y = bottom - (every[shown] - low) / (high - low or 1) * (bottom - TOP_MARGIN)
    levels = [(bottom, low)]
    if high > low:
        levels += [((bottom + TOP_MARGIN) // 2, (low + high) / 2), (TOP_MARGIN, high)]
    # The closing "h0" makes a dot of a curve of one step.
    line = tag("path", d="M" + " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x, y, strict=True)) + "h0", class_="line")
    return _chart(levels, "1", f"{len(every):,}", line)


def histogram(edges: Sequence[float], counts: Sequence[int], others: Sequence[int]) -> Markup:
    """Two histograms on the same bins, side by side. Heights go with the root of the count, so that few can be seen."""
    right, bottom, most = WIDTH - RIGHT, HEIGHT - BOTTOM_MARGIN, max([*counts, *others, 1])
    step = (right - LEFT) / (len(edges) - 1)
    width = step / (2.2 if others else 1.1)
    shapes = [
        tag("rect", tag("title", f"{count:,} from {number(edges[k])} ps"), **box, class_=style)
        for shift, own, style in ((0.0, counts, "bar"), (width, others, "bar other"))
        for k, count in enumerate(own)
        if (height := (count / most) ** 0.5 * (bottom - TOP_MARGIN))
        for box in [{"x": LEFT + k * step + shift, "y": bottom - height, "width": width, "height": height}]
    ]
    levels = (bottom, 0), ((bottom + TOP_MARGIN) // 2, most / 4), (TOP_MARGIN, most)
    return _chart(levels, number(edges[0]), number(edges[-1]), *shapes)


def _chart(levels: Sequence[tuple[int, float]], first: str, last: str, *shapes: Markup) -> Markup:
    """`levels` are the heights of the grid lines, with their values. `first` and `last` label the other axis."""
    right = WIDTH - RIGHT
    return tag(
        "svg",
        tag("path", d="".join(f"M{LEFT} {at}H{right}" for at, _ in levels), class_="grid"),
        *(tag("text", number(value), x=LEFT - 5, y=at + 4, text_anchor="end") for at, value in levels),
        tag("text", first, x=LEFT, y=HEIGHT - 4),
        tag("text", last, x=right, y=HEIGHT - 4, text_anchor="end"),
        *shapes,
        viewBox=f"0 0 {WIDTH} {HEIGHT}",
        class_="curve",
        role="img",
    )


def bars(values: Sequence[float], longest: float) -> Markup:
    """Bars, one above the other, for a table's cell."""
    shares = np.nan_to_num(np.asarray(values, float) / (longest or 1)).clip(0, 1)
    return tag("div", *(tag("b", style=f"width:{share:.1%}") for share in shares), class_="bars")
