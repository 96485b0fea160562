"""The step weight, its action, the Keldysh rotation, truncation and decoupling."""
