"""`steady_state`: waits until the observables have settled, and averages over time."""
