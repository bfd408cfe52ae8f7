"""Many cases and parameter sweeps in one run that can be killed and resumed."""

from crosscheck.batch.running import run_batch
from crosscheck.batch.summary import BatchSummary, JobSummary

__all__ = ["BatchSummary", "JobSummary", "run_batch"]
