"""Gymnasium environments over the package's simulator, and the way back from an agent trained on them.

A step routes one job. The observation is the queue lengths, and the reward is minus the cost until the next arrival.
The task never terminates, so an episode limit is always a truncation.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import gymnasium
import numpy as np
import torch
from gymnasium.vector.utils import batch_space
from torch import Tensor

from routing_rl.errors import require, require_between
from routing_rl.policies.policy import Policy, check_states
from routing_rl.queueing.costs import Cost, check_cost, named_cost
from routing_rl.queueing.engines import simulate
from routing_rl.queueing.simulator import Decision
from routing_rl.queueing.system import System
from routing_rl.randomness import stream

__all__ = ["ActionPolicy", "RoutingEnv", "RoutingVectorEnv"]


class _Batch:
    """Replicas that take their actions from outside."""

    knows_sizes = False

    def __init__(self, system: System, cost: str | Cost, replicas: int) -> None:
        self.system, self.cost, self.replicas = system, named_cost(cost), replicas
        check_cost(self.cost, system.servers)
        self.observation_space = gymnasium.spaces.Box(0, 2**31, (system.servers,), np.float32)
        self.action_space: gymnasium.spaces.Discrete = gymnasium.spaces.Discrete(system.servers)

    def reset(self, random: np.random.Generator) -> np.ndarray:
        self.simulator = simulate(self.system, self.cost, self.replicas, stream(int(random.integers(2**62)), "gym"))
        return self._observe()

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        chosen, servers = np.asarray(actions).reshape(self.replicas), self.system.servers
        require(((chosen >= 0) & (chosen < servers)).all(), f"An action must be a server from 0 to {servers - 1}.")
        self.actions = torch.tensor(chosen, dtype=torch.long)
        experience = self.simulator.run(self, 1).experience
        return self._observe(), -experience.costs[0].double().numpy(), experience.elapsed[0].double().numpy()

    def route(self, decision: Decision) -> Tensor:
        return self.actions

    def _observe(self) -> np.ndarray:
        return self.simulator.queues.T.float().contiguous().numpy()


class RoutingEnv(gymnasium.Env):
    """One system, which starts empty. Wrap it in `TimeLimit` for episodes."""

    def __init__(self, system: System, cost: str | Cost = "log") -> None:
        self._batch = _Batch(system, cost, 1)
        self.observation_space, self.action_space = self._batch.observation_space, self._batch.action_space

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        return self._batch.reset(self.np_random)[0], {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        observations, rewards, elapsed = self._batch.step(action)
        return observations[0], float(rewards[0]), False, False, {"elapsed": float(elapsed[0])}


class RoutingVectorEnv(gymnasium.vector.VectorEnv):
    """`num_envs` systems in one tensor. All are truncated after `max_episode_steps`, and reset at the next step."""

    metadata: ClassVar[dict[str, Any]] = {"autoreset_mode": gymnasium.vector.AutoresetMode.NEXT_STEP}  # type: ignore[misc]

    def __init__(
        self, system: System, cost: str | Cost = "log", num_envs: int = 1, max_episode_steps: int | None = None
    ) -> None:
        require_between(num_envs, 1, 2**20, "num_envs")
        self._batch, self.num_envs, self.max_episode_steps = _Batch(system, cost, num_envs), num_envs, max_episode_steps
        self.single_observation_space, self.single_action_space = (
            self._batch.observation_space,
            self._batch.action_space,
        )
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        return self._batch.reset(self.np_random), {}

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        never = np.zeros(self.num_envs, dtype=bool)
        if self._batch.simulator.steps == self.max_episode_steps:
            return self._batch.reset(self.np_random), np.zeros(self.num_envs), never, never.copy(), {}
        observations, rewards, elapsed = self._batch.step(actions)
        truncated = np.full(self.num_envs, self._batch.simulator.steps == self.max_episode_steps)
        return observations, rewards, never, truncated, {"elapsed": elapsed, "_elapsed": ~never}


class ActionPolicy(Policy):
    """A deterministic agent as a policy: `act` maps observations `[batch, servers]` to actions `[batch]`, in NumPy."""

    def __init__(self, act: Callable[[np.ndarray], Any], servers: int) -> None:
        self.act, self.servers = act, servers

    def probabilities(self, queue_lengths: Tensor) -> Tensor:
        states = check_states(queue_lengths, self.servers)
        actions = torch.as_tensor(self.act(states.float().cpu().numpy()), dtype=torch.long, device=states.device)
        return torch.nn.functional.one_hot(actions, self.servers).float()


gymnasium.register("routing_rl/Routing-v0", f"{__name__}:RoutingEnv", vector_entry_point=f"{__name__}:RoutingVectorEnv")
