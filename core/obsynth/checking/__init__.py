"""The certificate check, and the two arithmetics that it runs in."""
