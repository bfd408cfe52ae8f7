"""Random problems with a known answer or with a twin, and how each side does on them."""
