"""Another solver's table: reading it, and matching it with a case."""
