"""Estimates made before any solving: how far paths get, and whether means are finite."""
