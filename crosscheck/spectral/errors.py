"""The spectral reference's way of having no opinion."""


class NotConverged(Exception):
    """The method does not apply to the case, or did not settle. The message is a clause that says why."""

    @property
    def reason(self) -> str:
        return str(self)
