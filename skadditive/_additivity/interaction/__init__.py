"""What an interaction is like: its cause, its scale, its terms and its shape."""
