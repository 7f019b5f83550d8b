"""Score a stored policy or a rule on a system: `python -m routing_rl.evaluate --help`."""

from routing_rl.cli import app, jobs

if __name__ == "__main__":
    app.quicken()
    app.launch("evaluate", jobs.evaluate)
