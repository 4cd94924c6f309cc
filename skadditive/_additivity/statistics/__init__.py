"""Statistics on a batch of tables, a file per family."""
