"""A progress bar that appears only on a terminal, and only once the work has proved slow."""

from tqdm import tqdm


def progress_bar(total: float | None, description: str, unit: str) -> tqdm:
    return tqdm(total=total, desc=description, unit=unit, disable=None, delay=1.0, leave=False)
