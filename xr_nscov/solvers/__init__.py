"""Linear algebra of kriging."""
