"""The line that ends a run: its agent against the best rule that knows no more than it does."""

from routing_rl.analysis.intervals import is_known
from routing_rl.analysis.score import Score
from routing_rl.runs.results import LOGGED, OPTIMAL, Results

MEASURES = {"cost": "average_cost", "response": "mean_response_time", "p99": "p99_response_time"}


def rivals(results: Results) -> dict[str, Score]:
    """The stable rules of the run that know job sizes only if its agent does."""
    return {
        name: score
        for name, score in results.policies.items()
        if name not in (results.agent, OPTIMAL, LOGGED)
        and score.stable
        and score.knows_sizes <= results.own.knows_sizes
    }


def best_rival(results: Results, measure: str) -> tuple[str, Score] | None:
    known = [entry for entry in rivals(results).items() if (getattr(entry[1], MEASURES[measure]) or 0) > 0]
    return min(known, key=lambda entry: getattr(entry[1], MEASURES[measure]), default=None)


def change(own: Score, other: Score, measure: str) -> str:
    """Such as `-17.9% [-18.5, -17.3], a gain`."""
    ratio, ends = own.over(other, measure)
    if not is_known(ends):
        return f"{100 * (ratio - 1):+.1f}% [no interval]"
    word = "a gain" if ends[1] < 1 else "a loss" if ends[0] > 1 else "a tie"
    return f"{100 * (ratio - 1):+.1f}% [{100 * (ends[0] - 1):+.1f}, {100 * (ends[1] - 1):+.1f}], {word}"


def verdict(results: Results, with_cost: bool) -> str:
    """`with_cost` is for a cost that ranks policies otherwise than their mean response does."""
    if not results.own.stable:
        return f"{results.agent} is unstable, so it loses to every stable rule."
    parts = []
    for measure, label in {"cost": "cost", "response": "mean response", "p99": "p99"}.items():
        if (
            (best := best_rival(results, measure))
            and getattr(results.own, MEASURES[measure])
            and (with_cost or measure != "cost")
        ):
            parts.append(f"{label} on {best[0]} {change(results.own, best[1], measure)}")
    if not parts:
        return f"No stable rule that knows no more than {results.agent} was scored: add some to baselines."
    return f"{results.agent} against the best rule that knows no more, with paired 95% intervals: {'; '.join(parts)}."
