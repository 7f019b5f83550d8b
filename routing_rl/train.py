"""Train an agent and score it beside the baselines: `python -m routing_rl.train --help`."""

from routing_rl.cli import app, jobs

if __name__ == "__main__":
    app.quicken()
    app.launch("train", jobs.train)
