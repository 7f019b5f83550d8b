"""The table and the remarks that end a run."""

import math

import numpy as np

from routing_rl.analysis.score import Score
from routing_rl.queueing.system import System
from routing_rl.reporting.tables import MISSING, Table, number, printable, ratio, span
from routing_rl.runs.results import OPTIMAL, Results

MAX_SHARES = 12


def describe_system(system: System) -> str:
    rates = ", ".join(f"{rate:g}" for rate in system.service_rates[:MAX_SHARES])
    servers = f"{system.servers} server{'s' * (system.servers > 1)}"
    servers += f" (rates {rates})" if system.servers <= MAX_SHARES else ""
    if (trace := system.trace) is not None:
        return (
            f"{servers}; {len(trace):,} jobs over {trace.span:,.6g} s, load {system.load:.3f}, "
            f"burstiness {trace.burstiness:.2f} (the gaps' coefficient of variation; Poisson has 1)"
        )
    traffic = f"{system.arrivals.kind} arrivals at {system.arrival_rate:g}, {system.work.kind} work"
    return f"{servers}; {traffic}, load {system.load:.3g}"


def score_table(results: Results, system: System) -> Table:
    tails = [name for name in ("p50", "p95", "p99") if any(score.jobs for score in results.policies.values())]
    exact = any(score.exact_cost is not None for score in results.policies.values())
    share_title, classes = _share_classes(system)
    header = ["policy", "average cost", "95% interval", *(["exact cost"] if exact else [])]
    header += ["ratio to optimum", "mean response", *tails, share_title]
    rows = []
    for name, score in results.policies.items():
        row = [name + " *" * score.knows_sizes, number(score.average_cost), span(score.ci95)]
        row += [number(score.exact_cost, 5)] if exact else []
        row += [ratio(score.best_cost, results.optimum), *(_response(score, tail) for tail in ("mean", *tails))]
        shares = np.bincount(classes, score.traffic_share) if score.stable else ()
        rows.append([*row, " ".join(f"{100 * share:4.1f}" for share in shares) or MISSING])
    return Table("", header, rows)


def _response(score: Score, statistic: str) -> str:
    value, ends = getattr(score, f"{statistic}_response_time"), getattr(score, f"{statistic}_response_time_ci95")
    return f"{number(value)} ±{number(ends[1] - value, 2)}" if score.stable and value is not None else MISSING


def _share_classes(system: System) -> tuple[str, np.ndarray]:
    """Which column of the traffic shares each server adds to; `metrics.json` has every server's."""
    if system.servers <= MAX_SHARES:
        return "traffic % per server", np.arange(system.servers)
    if max(system.group_numbers) < MAX_SHARES:
        return "traffic % per group", np.array(system.group_numbers)
    return "traffic % per tenth of the servers", np.arange(system.servers) * 10 // system.servers


def remarks(results: Results) -> list[str]:
    scores, own = results.policies, results.own
    lines = [f"{name} is unstable: its queues grow without bound." for name in scores if not scores[name].stable]
    lines += [
        f"{name} had not settled when the warm-up ended, so its simulated figures are too low: raise evaluation.warmup."
        for name, score in scores.items()
        if not score.settled
    ]
    for name, score in scores.items():
        if name not in (results.agent, OPTIMAL) and own.stable and own.loses_to(score):
            rival = name + " (which knows job sizes)" * score.knows_sizes
            lines.append(
                f"{results.agent} loses to {rival}: {number(own.best_cost)} against {number(score.best_cost)}."
            )
    if results.stop_reason in ("train.max_events", "train.max_seconds"):
        lines.append(f"Training stopped at {results.stop_reason} before it had converged; resume with a higher one.")
    if any(score.knows_sizes for score in scores.values()):
        lines.append("* knows the sizes of the queued jobs, which the other policies do not.")
    if masses := [score.cutoff_mass for score in scores.values() if score.cutoff_mass is not None]:
        lines.append(f"Ratios use the exact costs where given; the mass at their cut-off is at most {max(masses):.0e}.")
    return lines


def cautions(system: System) -> list[str]:
    """What about a valid system would make its figures mislead."""
    lines = []
    if math.isinf(system.work.variance) and (system.trace is None or system.trace.work is None):
        lines.append(
            "At system.work.shape 2 or less the long-run mean response time and number of jobs are infinite: the "
            "means shown grow with the run, and their intervals do not hold. Compare the quantiles."
        )
    if system.backlog >= 1:
        lines.append(f"At their peak the arrivals outrun the servers, by about {system.backlog:,.0f} jobs.")
    if len(set(zip(system.group_numbers, system.service_rates, strict=True))) > len(set(system.group_numbers)):
        lines.append("system.groups joins servers of unequal rates, which sgs and search then cannot tell apart.")
    return lines


def summary(results: Results, system: System) -> str:
    lines = [*remarks(results), *cautions(system)]
    return "\n".join([score_table(results, system).text(), "", *map(printable, lines)]).rstrip()
