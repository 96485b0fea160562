"""Reading what a user passes: parameters, states, times and observables."""
