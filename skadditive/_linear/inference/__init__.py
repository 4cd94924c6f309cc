"""The mixed model, the sandwich, and the hypotheses that are tested on them."""
