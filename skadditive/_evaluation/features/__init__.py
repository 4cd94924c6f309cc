"""Whether features interact in predicting a target."""
