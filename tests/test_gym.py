import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import routing_rl as rl
from examples import ppo
from routing_rl.gym import RoutingEnv

PAPER = rl.System(2, [0.5, 2.5, 5])


@pytest.mark.parametrize("system", [PAPER, rl.System(2, [1, 3], work=rl.Work("lognormal"))])
def test_gymnasiums_checker_passes(system):
    check_env(gymnasium.make("routing_rl/Routing-v0", system=system).unwrapped, skip_render_check=True)


def test_the_vector_environments_rewards_are_the_exact_cost_and_it_only_truncates():
    environments = gymnasium.make_vec("routing_rl/Routing-v0", 512, system=PAPER, max_episode_steps=400)
    observations, _ = environments.reset(seed=0)
    rates = []
    for step in range(1, 401):
        observations, rewards, terminated, truncated, info = environments.step(observations.argmin(1))
        assert observations in environments.observation_space
        assert not terminated.any() and truncated.all() == (step == 400)
        rates.append(-rewards.sum() / info["elapsed"].sum())
    assert np.mean(rates[50:]) == pytest.approx(0.41969, rel=0.02)
    assert not environments.step(observations.argmin(1))[0].any()


def test_a_wrong_action_is_refused():
    environment = RoutingEnv(PAPER)
    environment.reset(seed=0)
    with pytest.raises(rl.RoutingError, match="0 to 2"):
        environment.step(3)


def test_ppo_trains_and_is_scored_in_the_same_table(capsys):
    ppo.main(steps=12_000)
    costs = {line.split()[0]: line.split()[1] for line in capsys.readouterr().out.splitlines()[2:8]}
    assert float(costs["optimal"]) * 0.99 < float(costs["ppo"]) < float(costs["jsq"])
