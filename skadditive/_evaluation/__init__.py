"""Judging a user's model: the permutation test, the conditional score, and its features."""
