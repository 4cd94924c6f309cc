"""Tests of additivity beyond one table: many responses, power, counts and features."""
