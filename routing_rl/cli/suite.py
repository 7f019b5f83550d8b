"""The suite command: a sweep of train over the tasks, and then the leaderboard of its folder."""

import re
import sys

from omegaconf import DictConfig

from routing_rl.cli import app, jobs
from routing_rl.cli.watch import Watch
from routing_rl.errors import RoutingError

TASKS = ("paper", "heavy", "slots", "ten", "hundred", "mixed", "web", "sidecars", "polled", "gpu", "sized", "day_night")
FIXED = re.compile(r"[+~]*(system|cost|evaluation|baselines|suite|resume|hydra\.run\.dir)\b")
QUICK = {"replicas": 16, "steps": 2_000, "warmup": 1_000}


def task(config: DictConfig) -> None:
    if config.quick:
        config.evaluation.update(QUICK)
        config.train.rounds, config.log.evaluate_every = config.train.rounds or 2, 0
    jobs.train(config)


def main() -> None:
    arguments = sys.argv[1:]
    if fixed := next(filter(None, map(FIXED.match, arguments)), None):
        cure = "use hydra.sweep.dir" if fixed[1].startswith("hydra") else "leave it out, or use routing_rl.train"
        sys.exit(f"error: the suite sets {fixed[1]} itself, so that its figures can be compared: {cure}.")
    if not {"-h", "--help", "--cfg", "-c"} & set(arguments):
        tasks = [] if any(argument.startswith("task=") for argument in arguments) else [f"task={','.join(TASKS)}"]
        first = next(
            (n for n, argument in enumerate(arguments) if re.match(r"[+~]*[\w./@]+=", argument)), len(arguments)
        )
        sys.argv[1:] = ["-m", *arguments[:first], *tasks, *arguments[first:]]
    Watch.sweep_folder = None
    try:
        app.launch("suite", task)
    except SystemExit as stop:
        if isinstance(stop.code, str):  # jobs that failed are part of the result
            _publish()
        raise
    _publish()


def _publish() -> None:
    from routing_rl.comparison.leaderboard import write_leaderboard

    if Watch.sweep_folder is not None and any(Watch.sweep_folder.glob("*/metrics.json")):
        try:
            print(f"\n{write_leaderboard(Watch.sweep_folder, TASKS)}", flush=True)
        except RoutingError as error:
            sys.exit(f"error: {error}")
