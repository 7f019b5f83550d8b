"""Learners against the classic rules where there is no exact answer, with the linear cost. Prints Markdown tables."""

import argparse
from pathlib import Path

import numpy as np

import routing_rl
from routing_rl.analysis.score import Score
from routing_rl.analysis.scorer import Scorer
from routing_rl.experiment.agents import RULES
from routing_rl.queueing.system import System
from routing_rl.reporting.tables import Table, number
from routing_rl.threads import limited_threads
from scripts.cases import THREE, train

HUNDRED = [0.25] * 50 + [1.0] * 35 + [4.0] * 15
SYSTEMS = {
    "ten": System(5.4, [0.15, 0.25, 0.35, 0.45, 0.55, 0.65, 0.75, 0.85, 0.95, 1.05]),
    "hundred": System(91.375, HUNDRED, groups=HUNDRED),
    "lognormal": System(6.4, THREE, work=routing_rl.Work("lognormal", cv=2)),
}
AZURE_RATES = {"conv": [150, 450, 1000], "code": [30, 90, 200]}  # tokens per second


def load(name: str, traces: Path) -> tuple[System, System]:
    """The system to train on, and the one to score on."""
    if name in SYSTEMS:
        return SYSTEMS[name], SYSTEMS[name]
    trace = routing_rl.read_trace(traces / f"azure_llm_2023_{name}.csv", work_column="GeneratedTokens")
    earlier, later = (System.from_trace(part, AZURE_RATES[name]) for part in trace.split(0.7))
    return earlier, later


def compare(name: str, traces: Path, variants: list[str], seeds: int, rules: list[str]) -> Table:
    training, system = load(name, traces)
    scorer = Scorer(system, routing_rl.LinearCost(), routing_rl.Evaluation(), seed=0)
    wanted = [rule for rule in rules if not (system.memoryless and rule == "least_work_left")]
    baselines = {rule: scorer.score(rule, RULES[rule].policy(system)) for rule in wanted}
    best = min((score for score in baselines.values() if not score.knows_sizes), key=lambda score: score.average_cost)

    def row(label: str, score: Score, seconds: str = "") -> list[str]:
        if not score.stable:
            return [label, "unstable", "", "", "", "", seconds]
        low, high = 100 * np.array(score.minus(best)) / best.average_cost
        against = f"{(low + high) / 2:+.1f} [{low:+.1f}, {high:+.1f}]"
        on_jsq = f"{100 * (score.mean_response_time / baselines['jsq'].mean_response_time - 1):+.0f}"
        times = (score.mean_response_time, score.p50_response_time, score.p99_response_time)
        return [label, *(number(time, 3) for time in times), on_jsq, against, seconds]

    rows = []
    for variant in variants:
        runs = [train(variant, training, "linear", seed) for seed in range(seeds)]
        scores = sorted((scorer.score(variant, policy) for policy, _ in runs), key=lambda score: score.average_cost)
        times = [seconds for _, seconds in runs]
        rows.append(row(f"{variant}, median seed", scores[seeds // 2], f"{np.median(times):.0f}"))
        rows += [row(f"{variant}, worst seed", scores[-1], f"{max(times):.0f} at most")] * (seeds > 1)
    rows += [row(rule, score) for rule, score in baselines.items()]
    header = [name, "mean response", "p50", "p99", "% on jsq", "% on the best rule, paired", "training seconds"]
    return Table("", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="+", choices=[*SYSTEMS, *AZURE_RATES])
    parser.add_argument("--traces", type=Path, default=Path(), help="the folder of the Azure LLM inference traces")
    parser.add_argument("--agents", nargs="+", default=["sgs"], help="such as sgs or sgs:centring=0")
    parser.add_argument("--rules", nargs="+", default=list(RULES), help="must include jsq")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    with limited_threads():
        for name in arguments.systems:
            table = compare(name, arguments.traces, arguments.agents, arguments.seeds, arguments.rules)
            print(table.markdown(), flush=True)


if __name__ == "__main__":
    main()
