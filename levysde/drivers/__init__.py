"""Driver families, a file each. Importing one makes it available to case files."""

from levysde.drivers.beta import Beta
from levysde.drivers.brownian import Brownian
from levysde.drivers.cgmy import CGMY
from levysde.drivers.driver import Driver, parameter
from levysde.drivers.hyperexponential import Hyperexponential
from levysde.drivers.kou import Kou
from levysde.drivers.meixner import Meixner
from levysde.drivers.meromorphic import Meromorphic
from levysde.drivers.merton import Merton
from levysde.drivers.nig import NIG
from levysde.drivers.stable import Stable
from levysde.drivers.vg import VarianceGamma

__all__ = [
    "CGMY",
    "NIG",
    "Beta",
    "Brownian",
    "Driver",
    "Hyperexponential",
    "Kou",
    "Meixner",
    "Meromorphic",
    "Merton",
    "Stable",
    "VarianceGamma",
    "parameter",
]
