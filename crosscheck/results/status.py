"""The exit statuses, which batch scripts depend on."""

DONE = 0
REFUTED = 1
BAD_INPUT = 2
INCONCLUSIVE = 3
FAILED = 4
INTERRUPTED = 130  # as a shell reports SIGINT

OF_VERDICT = {"confirmed": DONE, "refuted": REFUTED, "inconclusive": INCONCLUSIVE}
