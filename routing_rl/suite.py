"""Run agents on a fixed set of tasks, and write one leaderboard: `python -m routing_rl.suite --help`."""

from routing_rl.cli import app, suite

if __name__ == "__main__":
    app.quicken()
    suite.main()
