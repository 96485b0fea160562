"""Polynomials in site variables under indexed sums: the normal form of every stage."""
