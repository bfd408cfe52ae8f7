"""For the calls that hand DOLFINx's own objects to the user, and so have no other back end."""

from levysde import SetupError
from rothe.backend import backends


def require_dolfinx(call: str) -> None:
    if fault := backends()["dolfinx"]:
        raise SetupError(f"{call} needs DOLFINx, but {fault}. Install it, or use a machine that has it.")
