"""Tests of additivity: statistics, noise, nulls, screening, power and contingency tables."""
