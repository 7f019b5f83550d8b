# What every command shares. The package writes a run's files itself, so Hydra is kept from writing any.
defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  output_subdir: null
  callbacks:
    watch:
      _target_: routing_rl.cli.watch.Watch
  job:
    chdir: false
  run:
    dir: .
  help:
    template: |
      ${hydra.help.header}
      Settings, as chosen (change one with key=value):

      $CONFIG
