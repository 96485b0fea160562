"""The sphere and the plane: Weyl symbols, the star product and one-sided symbols."""
