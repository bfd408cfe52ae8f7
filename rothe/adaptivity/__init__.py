"""The error estimate, and the search for a mesh that meets it."""
