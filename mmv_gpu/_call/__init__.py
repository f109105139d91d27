"""Checking a call, cutting it into pieces, and gathering the result."""
