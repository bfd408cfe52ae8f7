"""From coupled levels to one estimate, with its standard error and a bound on its bias."""
