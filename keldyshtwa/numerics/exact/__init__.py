"""Small systems as explicit matrices."""
