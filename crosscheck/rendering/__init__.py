"""Results as pages, figures, spreadsheets and terminal text. Nothing here computes."""
