"""Formulas for a terminal, for Jupyter and for LaTeX. No algebra of the derivation is here."""
