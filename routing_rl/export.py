"""Write a stored policy in a form that a dispatcher can use: `python -m routing_rl.export --help`."""

from routing_rl.cli import app, tools

if __name__ == "__main__":
    app.quicken()
    app.launch("export", tools.export)
