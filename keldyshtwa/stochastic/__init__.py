"""The SDE as a symbolic object, the correspondence-rule route to it, and comparison."""
