"""The finite element space of a problem: its domain, mesh, boundary values and load."""

from rothe.fem.mesh import Mesh
from rothe.fem.setting import Setting
from rothe.fem.space import Space

__all__ = ["Mesh", "Setting", "Space"]
