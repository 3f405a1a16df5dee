"""The fitted model, with labelled inputs and results."""
