defaults:
  - basis: paper
  - _self_

_target_: routing_rl.Search
name: search
population: 64  # candidates per round
replicas: 64    # per candidate; fewer past 4 servers
min_rounds: 80
