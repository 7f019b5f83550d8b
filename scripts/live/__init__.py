"""Real balancers on loopback, with sleeping backends behind them."""
