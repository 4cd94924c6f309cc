"""Which effects are real, and which levels are best."""
