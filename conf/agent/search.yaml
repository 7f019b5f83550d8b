defaults:
  - basis: paper
  - _self_

_target_: routing_rl.Search
name: search
population: 48  # candidates per round
replicas: 96    # per candidate; fewer past 4 servers
min_rounds: 24
