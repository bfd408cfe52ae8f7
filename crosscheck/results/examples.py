"""The example cases that come with the package."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]


def example_files() -> dict[str, Path]:
    """The shipped case and study files, by name."""
    in_wheel, in_checkout = _PACKAGE / "examples", _PACKAGE.parent / "examples"
    folder = in_wheel if in_wheel.is_dir() else in_checkout
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}
