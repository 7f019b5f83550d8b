"""Starts a command under Hydra, and turns what a user can mend into one line and an exit status."""

import hashlib
import os
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from routing_rl.errors import RoutingError

PACKAGE = Path(__file__).parent.parent
CONF = PACKAGE / "conf" if (PACKAGE / "conf").is_dir() else PACKAGE.parent / "conf"
TEXT_KEYS = re.compile(
    r"(runs?|resume|out|system\.(path|\w+_column|delimiter)|hydra\.(run|sweep)\.dir)=(.+)", re.DOTALL
)
UNNAMED = re.compile(r"hydra[./]|(overwrite|trust|threads)=")
MAX_NAME = 100


class Reported(RoutingError):
    """A job of a sweep has failed, and has said why."""


def run_name(overrides: Sequence[str]) -> str:
    """A readable folder name that needs no quoting; a digest keeps it unique if characters had to go."""
    parts = [override.lstrip("+") for override in overrides if not UNNAMED.match(override.lstrip("+"))]
    exact = "_".join(parts).replace("=", "-") or "defaults"
    name = re.sub(r"[^A-Za-z0-9_.-]+", "-", "_".join(re.sub(r"=.*/", "=", part) for part in parts)).strip("-.")
    if (name := name or "defaults") == exact and len(name) <= MAX_NAME:
        return name
    return f"{name[:MAX_NAME]}_{hashlib.sha256(exact.encode(errors='replace')).hexdigest()[:6]}"


# On import, because a launcher's worker names its folder before it calls the job.
OmegaConf.register_new_resolver("run_name", run_name, replace=True)


def prepare(arguments: list[str]) -> list[str]:
    """Quote paths and column names, which Hydra's grammar would trip over, and let overrides name any key of a stored
    run, whose groups need not be the default ones. The schemas still refuse unknown keys."""
    sweep = "-m" in arguments or "--multirun" in arguments
    stored = any(re.match(r"(run|resume)=", argument) for argument in arguments)
    prepared = []
    for argument in arguments:
        if match := TEXT_KEYS.fullmatch(argument):
            key, text = argument.split("=", 1)
            if text != "null" and text[0] not in "'\"" and not (sweep and "," in text and not match[3]):
                escaped = re.sub(r"(\\*)('|$)", lambda found: found[1] * 2 + ("\\'" if found[2] else ""), text)
                argument = f"{key}='{escaped}'"
        prepared.append("++" + argument if stored and re.match(r"(system|agent|cost)\.", argument) else argument)
    return prepared


def plain(config: DictConfig) -> dict[str, Any]:
    return {str(key): value for key, value in OmegaConf.to_container(config, resolve=True).items()}  # type: ignore[union-attr]


def launch(name: str, job: Callable[[DictConfig], None]) -> None:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, instead of printing a traceback and exiting
    sys.argv[1:] = prepare(sys.argv[1:])

    def task(config: DictConfig) -> None:
        try:
            job(config)
        except (RoutingError, OSError) as error:
            if HydraConfig.get().mode == RunMode.MULTIRUN:
                raise  # the sweep goes on with its other jobs
            sys.exit(f"error: {error}")

    try:
        hydra.main(str(CONF), name, version_base="1.3")(task)()
    except KeyboardInterrupt as stop:
        print("Stopped.", *getattr(stop, "__notes__", ()), file=sys.stderr)
        sys.exit(130 if type(stop) is KeyboardInterrupt else 143)
    except Reported as first:
        sys.exit(f"error: jobs failed; the others are stored, and routing_rl.compare lists all. The first: {first}")
    except (RoutingError, HydraException, OmegaConfBaseException, OSError) as error:
        sys.exit(f"error: {_message(error)}")


def _message(error: Exception) -> str:
    text = str(error).strip()
    if isinstance(error, MissingConfigException) and error.options:
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        return f"{group} is {choice!r}: choose one of {', '.join(error.options)}."
    if unknown := re.match(r"Could not override '(.+?)'", text):
        return f"There is no setting {unknown[1]} for this command, agent and system: --help lists them."
    if isinstance(error, HydraException | OmegaConfBaseException):
        return " ".join(text.split("\n\n")[0].split()) + " (Write settings as key=value; see --help.)"
    return text
