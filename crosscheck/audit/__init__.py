"""Measures the verdict itself: how often it errs over many seeds, and whether it catches planted faults."""

from crosscheck.audit.records import Audit
from crosscheck.audit.running import audit

__all__ = ["Audit", "audit"]
