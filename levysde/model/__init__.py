"""The problem: its dynamics and its claim. Beside it stand what is asked of it, and the effort."""
