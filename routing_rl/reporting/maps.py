"""Pictures of routing decisions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

COLOURS = np.array([[0, 114, 178], [230, 159, 0], [0, 158, 115]])  # told apart with colour blindness too
CELL, LEFT, TOP, GAP = 14, 46, 24, 46


def draw_maps(maps: Mapping[str, Mapping[str, Any]]) -> Image.Image:
    """One column per policy, from `analysis.maps.routing_map`. Pillow starts in a tenth of Matplotlib's time."""
    first = next(iter(maps.values()))
    rows, height, width, _ = np.shape(first["slices"])
    panel_width, panel_height = LEFT + width * CELL + 12, TOP + height * CELL + GAP
    image = Image.new("RGB", (max(len(maps) * panel_width, 560), rows * panel_height + 22), "white")
    draw, font = ImageDraw.Draw(image), ImageFont.load_default(12)

    def write(x: float, y: float, text: str, anchor: str = "mm") -> None:
        draw.text((x, y), text, fill="black", font=font, anchor=anchor)

    for column, (name, routing_map) in enumerate(maps.items()):
        for row, percentages in enumerate(routing_map["slices"]):
            left, top = column * panel_width + LEFT, row * panel_height + TOP
            pixels = np.kron((np.array(percentages)[::-1] @ COLOURS / 100).clip(0, 255), np.ones((CELL, CELL, 1)))
            pixels[::CELL] = pixels[:, ::CELL] = 255
            image.paste(Image.fromarray(pixels.astype(np.uint8)), (left, top))
            title = " ".join(name.split())
            write(left, top - 10, title if len(title) <= 38 else "..." + title[-35:], "lm")
            for x in range(0, width, 5):
                write(left + (x + 0.5) * CELL, top + height * CELL + 9, str(x))
            for y in range(0, height, 3):
                write(left - 8, top + (height - y - 0.5) * CELL, str(y))
            rest = f" (others hold {first['rest_lengths'][row]})" if rows > 1 else ""
            write(left + width * CELL / 2, top + height * CELL + 25, f"queue at {first['labels'][0]}{rest}")
            side = Image.new("RGB", (height * CELL, 16), "white")
            ImageDraw.Draw(side).text((side.width / 2, 8), f"queue at {first['labels'][1]}", "black", font, "mm")
            image.paste(side.rotate(90, expand=True), (left - 36, top))
    for position, label in enumerate([*first["labels"], "another server"][: rows + 1]):
        x, y = LEFT + 165 * position, image.height - 14
        draw.rectangle((x, y - 6, x + 12, y + 6), fill=tuple(COLOURS[position]))
        write(x + 18, y, f"to {label}", "lm")
    return image
