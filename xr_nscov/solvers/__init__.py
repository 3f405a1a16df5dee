"""The linear algebra of kriging. Other packages ask it for solves, and read no precision matrix."""
