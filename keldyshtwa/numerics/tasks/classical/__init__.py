"""`simulate` and `correlate` for lattice and complex fields, and the response of any own field."""
