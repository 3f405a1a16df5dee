"""The linear algebra of kriging. Every factorisation and every precision matrix stays in this package."""
