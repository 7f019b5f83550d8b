"""Keeps a study's finished runs in a file, so that it can be stopped, continued, or shared between processes."""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any


class Journal:
    def __init__(self, path: Path | None) -> None:
        self.path = path
        lines = path.read_text().splitlines() if path and path.exists() else []
        self.done = {entry.pop("run"): entry for entry in map(json.loads, lines)}

    def get(self, run: str, work: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
        if run not in self.done:
            self.done[run] = entry = work(*arguments)
            print(
                run,
                {key: value for key, value in entry.items() if not isinstance(value, dict)},
                file=sys.stderr,
                flush=True,
            )
            if self.path:
                with self.path.open("a") as file:
                    file.write(json.dumps({"run": run, **entry}) + "\n")
        return self.done[run]
