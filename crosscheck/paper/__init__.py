"""The claims of arXiv:1309.1839, each measured and judged."""

from crosscheck.paper.reproduction import Reproduction
from crosscheck.paper.running import reproduce

__all__ = ["Reproduction", "reproduce"]
