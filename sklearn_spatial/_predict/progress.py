"""The progress bar of a long computation."""

from collections.abc import Iterator
from contextlib import contextmanager

from sklearn_spatial._compile import watching
from sklearn_spatial._linalg.newton import Report, silent


@contextmanager
def progress(title: str, verbose: int) -> Iterator[Report]:
    """Yield a function that shows a solver's steps, if ``verbose``."""
    if not verbose:
        yield silent
        return
    from tqdm.auto import tqdm

    bar = tqdm(desc=title, unit=" steps", miniters=0, smoothing=0)
    # Each compiled loop refreshes the bar, so that its clock keeps running during a long step.
    with bar, watching(lambda: bar.update(0)):

        def report(message: str) -> None:
            bar.set_postfix_str(message, refresh=False)
            bar.update()

        yield report
