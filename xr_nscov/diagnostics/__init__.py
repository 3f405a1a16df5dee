"""How well a model predicts stations it has not seen."""
