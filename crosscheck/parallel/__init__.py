"""Joining a parallel run, and handing calls to workers."""
