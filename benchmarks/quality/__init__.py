"""The record of quality: how many problems of each kind the default method solves."""
