"""Find the folders that a report is asked for, and name each."""

from collections.abc import Iterable
from pathlib import Path


def folders_in(path: Path, metadata_name: str) -> list[Path]:
    """Give the folder itself if it has that file, and else its subfolders that do, as a batch's."""
    if (path / metadata_name).exists():
        return [path]
    return sorted(file.parent for file in path.glob(f"*/{metadata_name}"))


def labelled(folders: Iterable[Path]) -> dict[str, Path]:
    """Name each folder by the shortest tail of its path that tells it from the others."""
    given = {folder.resolve(): folder for folder in folders}

    def label(folder: Path) -> str:
        tails = (folder.parts[-n:] for n in range(1, len(folder.parts) + 1))
        unique = (t for t in tails if sum(other.parts[-len(t) :] == t for other in given) == 1)
        return "/".join(next(unique, folder.parts))

    return {label(resolved): folder for resolved, folder in given.items()}
