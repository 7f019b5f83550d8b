"""Check the paper's theory on a stored run: `python -m routing_rl.diagnose --help`."""

from routing_rl.cli import app, tools

if __name__ == "__main__":
    app.launch("diagnose", tools.diagnose)
