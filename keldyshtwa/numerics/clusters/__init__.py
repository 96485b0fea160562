"""Sites with levels and clusters, as explicit matrices: their layout, maps and step."""
