"""The kinds of noise: how to prepare tables for a statistic, and draw null ones."""
