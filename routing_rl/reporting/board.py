"""A run's TensorBoard events. They are derived from the history in the checkpoint, so a resumed run rewrites them."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils.tensorboard import SummaryWriter

from routing_rl.reporting.maps import draw_maps
from routing_rl.runs.results import Results

# The HParams tab shows the first run's keys only, so every agent writes the same ones.
HPARAM_METRICS = ("final/average_cost", "final/ratio_to_optimum", "final/ratio_to_jsq", "final/train_seconds")


class Board:
    """Baselines are runs of their own below the folder, which is how TensorBoard puts lines on one chart."""

    def __init__(self, folder: Path, baselines: Mapping[str, float]) -> None:
        self.writer = SummaryWriter(str(folder))
        self.baselines = [
            (SummaryWriter(str(folder / f"baseline_{name}")), cost)
            for name, cost in baselines.items()
            if math.isfinite(cost)
        ]

    def log_round(self, entry: Mapping[str, Any]) -> None:
        events, milliseconds, wall_time = entry["events"], round(1000 * entry["seconds"]), entry["wall_time"]
        for tag, value in entry["figures"].items():
            self.writer.add_scalar(tag, value, events, wall_time)
        if entry["cost"] is not None:
            for writer, cost in [(self.writer, entry["cost"]), *self.baselines]:
                writer.add_scalar("cost/by_events", cost, events, wall_time)
                writer.add_scalar("cost/by_milliseconds", cost, milliseconds, wall_time)

    def log_results(self, results: Results, hparams: dict[str, Any], summary: str) -> None:
        if results.maps:
            self.writer.add_image("routing/decisions", np.array(draw_maps(results.maps)), dataformats="HWC")
        self.writer.add_text("summary", "\n".join("    " + line for line in summary.splitlines()))
        cost, references = results.own.best_cost, (results.optimum, results.jsq and results.jsq.best_cost)
        ratios = [cost / reference if reference else math.nan for reference in references]
        metrics = dict(zip(HPARAM_METRICS, (cost, *ratios, results.train_seconds), strict=True))
        self.writer.add_hparams(hparams, metrics, run_name=".")

    def close(self) -> None:
        for writer in (self.writer, *(writer for writer, _ in self.baselines)):
            writer.close()
