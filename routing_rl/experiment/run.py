"""One run from start to finish."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from routing_rl.analysis.maps import routing_map
from routing_rl.analysis.score import Score
from routing_rl.analysis.scorer import Scorer
from routing_rl.errors import InputError, RoutingError, require
from routing_rl.experiment.agents import RULES, Optimal, Rule, default_baselines
from routing_rl.experiment.assembly import Experiment
from routing_rl.experiment.packed_policy import pack_policy, unpack_policy
from routing_rl.experiment.training_loop import Entry, Training, interruptible
from routing_rl.learning.learner import Learner
from routing_rl.paper.settings import PaperSettings
from routing_rl.policies.policy import Policy
from routing_rl.queueing.system import System
from routing_rl.reporting.summary import cautions, describe_system, summary
from routing_rl.reporting.tables import number
from routing_rl.runs.folder import RunFolder
from routing_rl.runs.results import OPTIMAL, CurvePoint, Results

Say = Callable[[str], None]
CHARTED = ("jsq", "jsq_first", "jsq_fastest", OPTIMAL)
LONG_SCORING = 30_000  # arrivals per replica


@dataclass(repr=False)
class Outcome:
    """A policy with its scores and those of the baselines. It prints as the table."""

    policy: Policy
    results: Results
    system: System

    @property
    def scores(self) -> dict[str, Score]:
        return self.results.policies

    def __repr__(self) -> str:
        return summary(self.results, self.system)


def score_baselines(
    scorer: Scorer, names: Sequence[str] | None, own: Mapping[str, object]
) -> tuple[dict[str, Score], dict[str, Policy]]:
    """Scores and policies of the baselines. One that is among the `own` agents is left out; a namesake is renamed."""
    scores: dict[str, Score] = {}
    policies: dict[str, Policy] = {}
    for name in default_baselines(scorer.system) if names is None else names:
        if own.get(name) == RULES.get(name, Optimal()):
            continue
        key = name if name not in own else "jsq_first" if name == "jsq" else f"{name}_default"
        if name != OPTIMAL:
            policies[key] = RULES[name].policy(scorer.system)
            scores[key] = scorer.score(key, policies[key])
        elif scorer.optimum is not None:
            policies[key] = scorer.optimum[0]
            scores[key] = scorer.score(key, *scorer.optimum)
    return scores, policies


class Run:
    """Trains the experiment's agent, or with `stored` takes a checkpoint's policy, and scores it."""

    def __init__(
        self,
        experiment: Experiment,
        say: Say,
        resumed: dict[str, Any] | None = None,
        stored: dict[str, Any] | None = None,
    ) -> None:
        self.experiment, self.say, config, agent = experiment, say, experiment.config, experiment.agent
        self.scorer = Scorer(experiment.system, experiment.cost, config.evaluation, config.seed, config.device)
        self.training: Training | None = None
        self.exact, self.told = None, 0
        if stored is not None:
            servers = len(stored["system"]["service_rates"])
            require(
                servers == experiment.system.servers,
                f"The stored policy routes over {servers} servers, and system.service_rates has "
                f"{experiment.system.servers}: give it {servers}.",
            )
            self.policy, self.packed = unpack_policy(stored, trust=True), stored
        elif isinstance(agent, Learner):
            self.training = Training(experiment, agent, resumed)
            self.policy, self.packed = self.training.trainer.policy(), self.training.checkpoint["policy"]
        elif isinstance(agent, Rule):
            self.policy, self.packed = agent.policy(experiment.system), pack_policy(config.agent, experiment.system, {})
        elif self.scorer.optimum is None:
            reason = " ".join(self.scorer.notes) or "evaluation.exact is false."
            raise InputError(f"agent=optimal needs the exact solver. {reason} Choose another agent, such as sgs.")
        else:
            table, self.exact = self.scorer.optimum
            self.policy, self.packed = table, pack_policy(config.agent, experiment.system, {"actions": table.actions})
        self.fresh = resumed is None
        wanted = isinstance(agent, PaperSettings) if config.log.diagnostics is None else config.log.diagnostics
        self.diagnosis = experiment.diagnosis() if wanted and self.training else None

    def execute(self, folder: RunFolder | None, overwrite: bool = False) -> Outcome:
        with interruptible(), ExitStack() as stack:
            if folder is not None:
                stack.enter_context(folder.claim(not self.fresh, overwrite))
                stack.enter_context(_recording_failure(folder))
                folder.begin(self.experiment.record())
                if self.fresh:
                    plain: dict[str, Any] = {
                        "config": self.experiment.record(),
                        "policy": self.packed,
                        "trainer": None,
                        "history": [],
                    }
                    folder.write_checkpoint(self.training.checkpoint if self.training else plain)
                else:
                    for path in folder.exports():
                        self.say(f"{path} keeps the policy from before this resume: export again afterwards.")
            return self._execute(folder, stack)

    def _execute(self, folder: RunFolder | None, stack: ExitStack) -> Outcome:
        experiment, scorer, config, name = (
            self.experiment,
            self.scorer,
            self.experiment.config,
            self.experiment.agent.name,
        )
        self._introduce()
        own = {name: experiment.agent if config.trained_on is None else None}
        baselines, policies = score_baselines(scorer, config.baselines, own)
        self._tell_notes()
        results, board = Results(name, config.seed, {}), None
        if folder is not None and config.log.tensorboard:
            from routing_rl.reporting.board import Board

            for path in folder.event_files():
                path.unlink()
            charted = {key: baselines[key].best_cost for key in CHARTED if key in baselines and self.training}
            board = Board(folder.path, charted)
            stack.callback(board.close)
        if self.training is not None:
            self._train(self.training, folder, board, results)
        results.policies = {name: scorer.score(name, self.policy, self.exact)} | baselines
        self._tell_notes()
        if self.training is not None and (last := self.training.history[-1])["cost"] is None:
            results.curve.append(CurvePoint(last["events"], last["seconds"], results.own.best_cost))
            if board is not None:
                board.log_round(last | {"cost": results.own.best_cost, "figures": {}})
        drawn = {name: self.policy} | {key: policies[key] for key in ("jsq", "jsq_first", OPTIMAL) if key in policies}
        results.maps = {key: found for key in drawn if (found := routing_map(experiment.system, drawn[key]))}

        results.notes = [*scorer.notes, *cautions(experiment.system)]
        outcome = Outcome(self.policy, results, experiment.system)
        if folder is not None:
            folder.finish(results.to_metrics())
        if board is not None:
            board.log_results(results, self._hparams(), str(outcome))
        if folder is not None and self.diagnosis is not None and self.training is not None:
            self.diagnosis.report(self.policy, self.training.history).write(folder.path / "diagnostics")
        return outcome

    def _train(self, training: Training, folder: RunFolder | None, board: Any, results: Results) -> None:
        def on_round(entry: Entry) -> None:
            if board is not None:
                board.log_round(entry)
            cost = "" if entry["cost"] is None else f", cost {number(entry['cost'])}"
            self.say(f"round {entry['round']}: {entry['events']:,} events, {entry['seconds']:.1f} s{cost}")

        for entry in training.history if board is not None else ():
            board.log_round(entry)
        results.stop_reason = training.run(
            self.scorer, folder, on_round, self.diagnosis.track if self.diagnosis else None
        )
        progress, self.policy = training.trainer.progress, training.trainer.policy()
        results.train_seconds, results.train_events = progress.seconds, progress.events
        scored = (entry for entry in training.history if entry["cost"] is not None)
        results.curve = [CurvePoint(entry["events"], entry["seconds"], entry["cost"]) for entry in scored]

    def _introduce(self) -> None:
        experiment = self.experiment
        for note in experiment.notes:
            self.say(f"trace: {note}")
        self.say(f"{experiment.agent.name}, seed {experiment.config.seed}: {describe_system(experiment.whole_system)}")
        if (scored := experiment.system.trace) is not None:
            if experiment.system is not experiment.whole_system:
                self.say(f"The earlier jobs are for training; scores are on the last {len(scored):,}.")
            if experiment.system.load >= 1:
                self.say("The load is 1 or more: the figures hold for this replay only, and grow with its length.")
        elif (length := sum(experiment.config.evaluation.sizes(experiment.system)[1:])) > LONG_SCORING:
            self.say(
                f"This system settles slowly, so scoring each policy takes {length:,} arrivals per replica, baselines "
                "first. Lower evaluation.warmup and evaluation.steps for a quicker, rougher answer."
            )
        self._tell_notes()

    def _tell_notes(self) -> None:
        for note in self.scorer.notes[self.told :]:
            self.say(note)
        self.told = len(self.scorer.notes)

    def _hparams(self) -> dict[str, Any]:
        config, system = self.experiment.config, self.experiment.system
        settings = {key: value for key, value in config.agent.items() if key not in ("_target_", "name")}
        return {
            "agent": self.experiment.agent.name,
            "system": config.system["name"],
            "cost": config.cost["_target_"].rpartition(".")[2],
            "seed": config.seed,
            "servers": system.servers,
            "load": round(float(system.load), 4),
            "arrival_rate": float(system.arrival_rate),
            "agent_settings": ", ".join(f"{key}={value}" for key, value in settings.items()),
        }


@contextmanager
def _recording_failure(folder: RunFolder) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        with suppress(RoutingError):
            folder.record_failure(str(error) if isinstance(error, RoutingError) else repr(error))
        raise
