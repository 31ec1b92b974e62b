"""The runnable example that `dss-svr init` writes."""

from pathlib import Path

from dss_svr_plugin.errors import InputError, some

# Where each file goes in the user's folder, and where it is in the repository.
_FILES = {
    "feeders/ieee13.dss": "scenarios/feeders/ieee13.dss",
    "profiles/synthetic_day.csv": "profiles/synthetic_day.csv",
    "scenario.toml": "scenarios/ieee13.toml",
}


def write_example(folder: Path) -> Path:
    """Write the example into `folder` and return its scenario file. No existing file is replaced."""
    package = Path(__file__).resolve().parent
    # A wheel carries the files inside the package (see pyproject.toml); a checkout has them beside it.
    root = package / "_example" if (package / "_example").is_dir() else package.parent
    texts = {
        folder / target: (root / origin).read_text("utf-8").replace('"../profiles/', '"profiles/')
        for target, origin in _FILES.items()
    }
    try:
        absent = [path for path in texts if not path.exists()]
        # A file that is already the example's own is no obstacle, so a second `init` does no harm.
        taken = [
            str(path)
            for path, text in texts.items()
            if path not in absent and not (path.is_file() and path.read_text("utf-8", "replace") == text)
        ]
        if taken:
            raise InputError(f"{some(taken)}: already exists and is never replaced; choose another folder")
        for path in absent:
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("x", encoding="utf-8") as file:
                file.write(texts[path])
    except OSError as error:
        raise InputError(
            f"{error.filename or folder}: cannot write the example ({error.strerror}); choose another folder"
        ) from None
    return folder / "scenario.toml"
