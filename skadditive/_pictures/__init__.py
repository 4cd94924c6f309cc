"""The arrays that a plot draws. Nothing here needs matplotlib."""
