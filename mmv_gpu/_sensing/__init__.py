"""Φ: dense, sparse or an operator, and its factors."""
