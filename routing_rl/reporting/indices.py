"""The chart of each server's index. Like the maps it is drawn with Pillow, so that no run waits for Matplotlib."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from routing_rl.reporting.tables import printable

COLOURS = "#0072b2 #e69f00 #009e73 #cc79a7 #d55e00 #56b4e9 #000000 #999933 #882255 #332288 #888888 #44aa99".split()  # noqa: SIM905
SIZE, BOX, SCALE = (760, 380), (64, 46, 510, 330), 2  # drawn larger and then reduced, for smooth lines


def _ticks(low: float, high: float) -> list[float]:
    power = 10 ** math.floor(math.log10((high - low) / 6))
    step = next(power * factor for factor in (1, 2, 5, 10) if (high - low) / (power * factor) <= 8)
    return [number * step for number in range(math.ceil(low / step), math.floor(high / step + 1e-9) + 1)]


def draw_indices(name: str, curves: Mapping[str, Any]) -> Image.Image:
    """From `analysis.maps.index_curves`. The axis ends a little above where the lowest line does."""
    rows = np.array([line["indices"] for line in curves["lines"]], float)
    low = min(rows.min(), 0)
    high = low + 1.1 * (max(rows[:, -1].min(), rows[:, 0].max()) - low or 1)
    rule = (
        f"draws by a softmax at temperature {curves['temperature']:.3g}"
        if curves["temperature"]
        else "goes to the lowest"
    )
    notes = ["all else that it reads is held typical"] * curves["reads_more"]
    notes += [f"{len(rows)} of {curves['of']} kinds of server"] * (curves["of"] > len(rows))
    lines = [(line["label"], row) for line, row in zip(curves["lines"], rows, strict=True)]
    return _chart(
        [f"{name[-50:]}: each server's index; a job {rule}", "; ".join(notes)],
        curves["counts"],
        lines,
        low,
        high,
    )


def _chart(
    title: Sequence[str], xs: Sequence[int], lines: Sequence[tuple[str, np.ndarray]], low: float, high: float
) -> Image.Image:
    left, top, right, bottom = (edge * SCALE for edge in BOX)
    image, plot = (
        Image.new("RGB", (SIZE[0] * SCALE, SIZE[1] * SCALE), "white"),
        Image.new("RGB", (right - left, bottom - top), "white"),
    )
    page, inside, font = ImageDraw.Draw(image), ImageDraw.Draw(plot), ImageFont.load_default(12 * SCALE)

    def place(x: float, y: float) -> tuple[float, float]:
        return x / xs[-1] * plot.width, max((high - y) / (high - low), -100) * plot.height

    for x in _ticks(0, xs[-1]):
        inside.line([place(x, low), place(x, high)], "#e4e4e4", SCALE)
        page.text((left + place(x, low)[0], bottom + 6 * SCALE), f"{x:g}", "black", font, "mt")
    for y in _ticks(low, high):
        inside.line([place(0, y), place(xs[-1], y)], "#e4e4e4", SCALE)
        page.text((left - 6 * SCALE, top + place(0, y)[1]), f"{y:.4g}", "black", font, "rm")
    for number, (label, ys) in enumerate(lines):
        inside.line([place(x, y) for x, y in zip(xs, ys, strict=True)], COLOURS[number], 2 * SCALE, "curve")
        height = top + (8 + 20 * number) * SCALE
        page.line([(right + 14 * SCALE, height), (right + 34 * SCALE, height)], COLOURS[number], 3 * SCALE)
        page.text((right + 40 * SCALE, height), label, "black", font, "lm")
    image.paste(plot, (left, top))
    page.rectangle((left, top, right, bottom), outline="black", width=SCALE)
    for number, line in enumerate(title):
        page.text((left, (6 + 17 * number) * SCALE), printable(line), "black", font)
    page.text(
        ((left + right) / 2, bottom + 26 * SCALE), "jobs at the server, as the view counts them", "black", font, "mt"
    )
    return image.reduce(SCALE)
