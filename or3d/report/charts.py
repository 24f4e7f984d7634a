"""Small charts as inline SVG and CSS. Importing matplotlib would take longer than the whole report."""

from collections.abc import Mapping, Sequence

import numpy as np

from or3d.report.markup import Markup, number, tag

WIDTH, HEIGHT = 280, 130
LEFT, RIGHT, TOP_MARGIN, BOTTOM_MARGIN = 66, 8, 8, 20
#: The histogram is shown about twice as wide as a curve.
WIDE, TALL = 520, 220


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
    return _chart((WIDTH, HEIGHT), levels, ("1", "step", f"{len(every):,}"), line)


def histogram(edges: Sequence[float], counts: Sequence[int], others: Mapping[str, Sequence[int]]) -> Markup:
    """Of slacks: bars, and for each of `others` a line of that colour. Heights go with the root of the count."""
    bottom, most = TALL - BOTTOM_MARGIN, max([*counts, *(max(own) for own in others.values()), 1])
    x = np.linspace(LEFT, WIDE - RIGHT, len(edges)).tolist()

    def y(count: float) -> float:
        return bottom - (count / most) ** 0.5 * (bottom - TOP_MARGIN)

    shapes = [
        tag(
            "rect",
            tag("title", f"{count:,} from {number(edges[k])} ps"),
            x=x[k],
            y=y(count),
            width=0.9 * (x[1] - x[0]),
            height=bottom - y(count),
            class_="bar failing" if edges[k + 1] <= 0 and k + 1 < len(counts) else "bar",
        )
        for k, count in enumerate(counts)
        if count
    ]
    for colour, own in others.items():
        steps = "".join(f"V{y(count):.1f}H{right:.1f}" for count, right in zip(own, x[1:], strict=True))
        shapes.append(tag("path", d=f"M{LEFT} {bottom}{steps}", fill="none", stroke=colour))
    if edges[0] < 0 < edges[-1]:
        zero = float(np.interp(0, edges, x))
        shapes.append(tag("path", d=f"M{zero:.1f} {TOP_MARGIN}V{bottom}", class_="zero", stroke_dasharray=3))
        shapes.append(tag("text", "0 ps", x=zero + 3, y=TOP_MARGIN + 11))
    turned = f"translate(14 {bottom // 2}) rotate(-90)"
    shapes.append(tag("text", "endpoints, square-root scale", transform=turned, text_anchor="middle"))
    levels = [(round(y(count)), count) for count in sorted({0, most // 16, most // 4, most})]
    return _chart((WIDE, TALL), levels, (number(edges[0]), "slack, ps", f"{number(edges[-1])} or more"), *shapes)


def _chart(
    size: tuple[int, int], levels: Sequence[tuple[int, float]], labels: tuple[str, str, str], *shapes: Markup
) -> Markup:
    """`levels` are the heights of the grid lines, with their values. `labels` stand along the other axis."""
    (width, height), right = size, size[0] - RIGHT
    places = (LEFT, "start"), ((LEFT + right) // 2, "middle"), (right, "end")
    return tag(
        "svg",
        tag("path", d="".join(f"M{LEFT} {at}H{right}" for at, _ in levels), class_="grid"),
        *(tag("text", number(value), x=LEFT - 5, y=at + 4, text_anchor="end") for at, value in levels),
        *(tag("text", text, x=x, y=height - 4, text_anchor=end) for text, (x, end) in zip(labels, places, strict=True)),
        *shapes,
        viewBox=f"0 0 {width} {height}",
        class_="curve",
        role="img",
    )


def bars(values: Sequence[float], longest: float) -> Markup:
    """Bars, one above the other, for a table's cell."""
    shares = np.nan_to_num(np.asarray(values, float) / (longest or 1)).clip(0, 1)
    return tag("div", *(tag("b", style=f"width:{share:.1%}") for share in shares), class_="bars")
