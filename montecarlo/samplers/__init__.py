"""Samplers of a driver: at an exponential time, and at a given one."""
