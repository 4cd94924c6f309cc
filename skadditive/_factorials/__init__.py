"""Factorial effects and response surfaces."""
