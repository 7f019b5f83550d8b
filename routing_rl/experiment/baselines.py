"""The rules that a run is compared with."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from routing_rl.analysis.score import Score
from routing_rl.analysis.scorer import Scorer
from routing_rl.errors import require, require_choice
from routing_rl.experiment.agents import RULES, Optimal, Rule
from routing_rl.policies.policy import Policy
from routing_rl.queueing.system import System
from routing_rl.reporting.voice import Voice
from routing_rl.runs.results import OPTIMAL

PRODUCTION = (
    "nginx_least_conn",
    "nginx_random_two",
    "haproxy_leastconn",
    "envoy_least_request",
    "weighted_round_robin",
)
# A dispatcher that polls also knows its own jobs and sends, so the rules get to use those too.
UNDER_POLLS = (
    "nginx_random_two_own",
    "nginx_random_two_corrected",
    "haproxy_leastconn_own",
    "haproxy_leastconn_corrected",
)


def default_baselines(system: System) -> list[str]:
    view, names = system.view, ["jsq", "jsq_fastest", "sed"]
    if system.markov:
        names.append(OPTIMAL)
    elif view.sizes or (view.true_counts and not system.memoryless):
        names.append("least_work_left")
    names += PRODUCTION
    names += ["jsq_random", "peak_ewma"] * (not system.textbook)
    return [*names, *["earliest_finish"] * view.sizes, *UNDER_POLLS * (view.kind == "polled")]


def named_baseline(name: str) -> Rule | Optimal:
    """A rule's name may end in `_own` or `_corrected`, for that `counts`."""
    stem, _, counts = str(name).rpartition("_")
    if counts in ("own", "corrected") and stem in RULES:
        return replace(RULES[stem], name=name, settings=RULES[stem].settings | {"counts": counts})
    require_choice(name, [*RULES, OPTIMAL], "an entry of baselines")
    return RULES.get(name, Optimal())


class Baselines:
    """One that is among the `own` agents is left out; a namesake is renamed."""

    def __init__(self, scorer: Scorer, names: Sequence[str] | None, own: Mapping[str, object]) -> None:
        require(not isinstance(names, str), f"baselines is {names!r}: give a list, such as 'baselines=[{names}]'.")
        self.scorer, self.policies, self.keys = scorer, dict[str, Policy](), list[str]()
        for name in default_baselines(scorer.system) if names is None else names:
            if own.get(name) != (agent := named_baseline(name)):
                self.keys.append(name if name not in own else "jsq_first" if name == "jsq" else f"{name}_default")
                if isinstance(agent, Rule):
                    self.policies[self.keys[-1]] = agent.policy(scorer.system)
        scorer.admit(self.policies)

    def score(self, voice: Voice) -> dict[str, Score]:
        scorer, scores = self.scorer, {}
        for key in voice.track(self.keys, "scoring the baselines"):
            if key in self.policies:
                scores[key] = scorer.score(key, self.policies[key])
            elif scorer.optimum is not None:
                self.policies[key] = scorer.optimum[0]
                scores[key] = scorer.score(key, *scorer.optimum)
        return scores
