"""Run the paper's experiment: `python -m routing_rl.reproduce --help`."""

from routing_rl.cli import app, tools

if __name__ == "__main__":
    app.launch("reproduce", tools.reproduce)
