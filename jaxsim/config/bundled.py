"""The example model files that come with the package."""

from pathlib import Path

from jaxsim.core.errors import InputError


def example_files() -> list[Path]:
    """A wheel carries them inside the package; a checkout keeps them in `configs/`."""
    packaged = Path(__file__).parent / "examples"
    folder = packaged if packaged.is_dir() else Path(__file__).parents[2] / "configs"
    return sorted(folder.glob("*.toml"))


def example(name: str) -> Path:
    return next(path for path in example_files() if path.stem == name)


def write_examples(folder: Path) -> dict[Path, bool]:
    """Copies the examples into `folder`, never over a file. Says of each whether it was written."""
    written = {}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for source in example_files():
            target = folder / source.name
            written[target] = not (target.exists() or target.is_symlink())
            if written[target]:
                target.write_bytes(source.read_bytes())
    except OSError as error:
        problem = f"cannot write there ({error.strerror})"
        raise InputError(f"{folder}: {problem}; choose another folder") from None
    return written
