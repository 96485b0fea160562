"""Random numbers, initial samples, the choice of step, and the integrators."""
