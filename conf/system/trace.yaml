# docs/trace-files.md explains how a file is read.
name: trace
path: null        # CSV, TSV or JSON Lines, gzipped or not; `example` is a small synthetic trace
service_rates: [0.5, 2.5, 5.0]  # work per second
groups: null
load: null        # rescale the gaps between arrivals to this load
train_share: 0.7  # train learns on this earlier share of the jobs, and scores on the rest
time_column: null
date_column: null
work_column: null  # without one, work is drawn as `work` says
time_unit: null
day_first: null
decimal: null
delimiter: null
encoding: null
max_rows: 5000000
max_megabytes: 500
work:
  kind: exponential  # deterministic | erlang | hyperexponential | lognormal | pareto | empirical; all have mean 1
  cv: 2.0            # hyperexponential, lognormal: the coefficient of variation
  stages: 2          # erlang
  shape: 2.5         # pareto
  samples: null      # empirical: a list
