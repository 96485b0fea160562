"""Rare events at weak noise: Hamilton's equations of an action, and the path of least action."""
