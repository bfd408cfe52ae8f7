"""Cases coming in and results going out, as data: their records, their wording and their folders."""
