"""A page that lets a reviewer judge a model."""
