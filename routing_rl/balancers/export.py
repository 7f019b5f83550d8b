"""Writes a balancer's configuration from a stored run, and predicts what that form gains and gives up."""

import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from routing_rl.analysis.evaluation import Evaluation
from routing_rl.analysis.score import Score
from routing_rl.analysis.scorer import Scorer
from routing_rl.balancers import listing, writers
from routing_rl.balancers.names import safe_name, servers_named
from routing_rl.balancers.tuning import native_policy, tuned, whole_weights
from routing_rl.errors import require, require_choice
from routing_rl.experiment.from_checkpoint import stored_settings
from routing_rl.experiment.instantiation import checked, instantiate
from routing_rl.experiment.packed_policy import unpack_policy
from routing_rl.experiment.stored_pool import stored_pool
from routing_rl.reporting.tables import WIDTH, Table, number, printable
from routing_rl.reporting.verdict import change
from routing_rl.reporting.voice import Voice
from routing_rl.runs import files
from routing_rl.runs.folder import RunFolder

EXPORT = "this export"
LIMITS = {
    "haproxy": "Past the list, weighted leastconn decides. Each HAProxy process counts only its own requests.",
    "nginx": "nginx cannot follow a learned policy: this is the best of its own rules, with tuned weights.",
    "envoy": "Envoy cannot follow a learned policy: this is the best of its own rules, with tuned weights.",
}


def export_balancer(
    folder: RunFolder, kind: str, out: Path | None, name: Any, addresses: Any, trust: bool, voice: Voice
) -> tuple[Path, str]:
    """The file that was written, and the prediction as text."""
    require_choice(kind, writers.NATIVE, "format")
    checkpoint = folder.read_checkpoint()
    settings, policy = stored_settings(checkpoint, {"device": "cpu"}, trust), unpack_policy(checkpoint["policy"], trust)
    pool, cost, rules = stored_pool(folder, settings), instantiate(settings["cost"], "cost"), list(writers.NATIVE[kind])
    system, servers = pool.scored, servers_named(pool.names, pool.addresses, addresses)
    section = safe_name(str(name or pool.name or "routing_rl"))
    require(name is None or section == str(name), f"name is {name!r}: use letters, digits and _ . : - only.")

    weights = by_capacity = whole_weights(system.capacities)
    if kind == "haproxy":
        lines = listing.listed(policy, system)
        text, form = writers.haproxy(section, servers, weights, lines), listing.as_policy(lines, weights)
        form.reads_counts = native_policy(rules[0], weights, system).reads_counts
        what = f"{len(lines)} use-server lines"
    else:
        rule, weights = tuned(rules, pool.training, cost, settings["seed"], voice)
        text = (writers.nginx if kind == "nginx" else writers.envoy)(section, servers, weights, rule)
        form, what = native_policy(rule, weights, system), f"{rule} with tuned weights"  # type: ignore[assignment]

    policies = {
        EXPORT: form,
        f"{rules[0]} without weights": native_policy(rules[0], [1] * system.servers, system),
        f"{rules[0]} with the capacities as weights": native_policy(rules[0], by_capacity, system),
        "the run's own policy": policy,
    }
    evaluation = checked(
        Evaluation, settings["evaluation"] | {"exact": False, "track_jobs": system.time_step is None}, "evaluation"
    )
    scorer = Scorer(system, cost, evaluation, settings["seed"])
    scores = {label: scorer.score(label, policies[label]) for label in voice.track(policies, "predicting the gain")}

    remarks = [*_gains(scores), LIMITS[kind], *pool.cautions]
    if unknown := [server.name for server in servers if not server.known]:
        remarks.append(
            f"The run does not know the addresses of {len(unknown)} of the servers, such as {unknown[0]}: "
            "replace them in the file, or export again with 'addresses=[HOST:PORT,...]'."
        )
    out = out or folder.balancer_exports[kind]
    files.write_atomically(
        out, f"# Written by routing_rl, format_version {files.FORMAT_VERSION}: {what}.\n{text}".encode()
    )
    rows = [
        [label, number(score.mean_response_time), number(score.p99_response_time)] for label, score in scores.items()
    ]
    unit = ", s" * (system.trace is not None)
    table = Table(
        f"Predicted for {what}, on traffic that was not trained on", ["", f"mean response{unit}", f"p99{unit}"], rows
    )
    return out, "\n".join([table.text(), "", *(textwrap.fill(printable(line), WIDTH) for line in remarks)])


def _gains(scores: dict[str, Score]) -> Iterator[str]:
    own = scores[EXPORT]
    for label, other in list(scores.items())[1:]:
        start = "What it gives up, against" if label.startswith("the run") else "Against"
        if not (own.stable and other.stable):
            yield f"{start} {label} has no figure: {label if own.stable else EXPORT} is unstable."
        elif own.response_samples == other.response_samples:
            yield f"{start} {label}: no difference on this traffic."
        else:
            tail = f"; p99 {change(own, other, 'p99')}" if own.p99_response_time else ""
            yield f"{start} {label}: mean response {change(own, other, 'response')}{tail}."
