"""Results, their statistics and their files."""
