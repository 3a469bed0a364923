"""The solver for any test: it simulates zero-lags, and lets the test decide."""
