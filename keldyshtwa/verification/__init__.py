"""`verify`: a derivation's equations against explicit matrices, without the normal form."""
