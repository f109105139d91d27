"""Comparisons with the methods of the fields that use joint-sparse recovery."""
