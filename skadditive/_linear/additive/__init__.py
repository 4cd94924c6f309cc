"""Least squares and robust fits of additive models, and their residuals."""
