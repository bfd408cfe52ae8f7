"""Formulas: their parser, their trees, and where they are not smooth."""
