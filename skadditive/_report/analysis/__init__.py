"""What a report finds out, before any of it is put into words."""
