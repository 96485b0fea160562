"""From an SDE and parameter values to ensemble averages. Only this stage imports JAX."""
