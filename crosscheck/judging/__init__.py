"""From two estimates to a verdict, and its explanation."""
