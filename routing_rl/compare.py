"""Compare the runs below a folder, and write a report: `python -m routing_rl.compare --help`."""

from routing_rl.cli import app, tools

if __name__ == "__main__":
    app.quicken()
    app.launch("compare", tools.compare)
