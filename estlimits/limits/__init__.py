"""Upper limits: simulated zero-lags, the two solvers, and what makes a limit uncertain."""
