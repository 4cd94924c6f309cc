"""Judging a model beyond its confounds: the permutation test, and the conditional score."""
