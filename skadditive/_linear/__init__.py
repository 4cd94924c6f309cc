"""Fits on a design, and what is inferred from them."""
