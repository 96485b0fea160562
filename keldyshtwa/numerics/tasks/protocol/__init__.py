"""What surrounds a run in real time: its kicks, the run that it continues, and disorder."""
