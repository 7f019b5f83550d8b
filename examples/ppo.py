"""Trains Stable-Baselines3 PPO on the Gymnasium environment, and scores it in one table with SGS."""

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

import routing_rl
from routing_rl.gym import ActionPolicy, RoutingEnv


def as_policy(model: PPO, servers: int) -> routing_rl.Policy:
    return ActionPolicy(lambda observations: model.predict(observations, deterministic=True)[0], servers)


def main(steps: int = 30_000) -> None:
    torch.set_num_threads(1)
    system = routing_rl.System(arrival_rate=2, service_rates=[0.5, 2.5, 5])
    environments = make_vec_env(lambda: RoutingEnv(system, cost="log"), n_envs=8, seed=0)
    model = PPO("MlpPolicy", environments, n_steps=128, batch_size=256, gamma=0.9, seed=0, device="cpu").learn(steps)
    policies = {"ppo": as_policy(model, system.servers), "sgs": routing_rl.fit(system, baselines=[]).policy}
    print(routing_rl.score(system, policies, cost="log", evaluation=routing_rl.Evaluation(replicas=256)))


if __name__ == "__main__":
    main()
