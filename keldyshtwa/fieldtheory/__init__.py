"""The stages for complex, lattice and continuum fields of a user's own, as public objects."""
