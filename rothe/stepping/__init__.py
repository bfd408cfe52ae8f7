"""Rothe's steps and their limit, on one mesh."""
