"""Results as pages, figures, spreadsheets and terminal text, and writing those. Nothing here computes."""
