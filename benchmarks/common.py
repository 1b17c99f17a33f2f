"""What the benchmarks share."""

import argparse
import os
import re
import sys
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

# Data that the package may not ship. docs/benchmarks/index.md has their authors and columns.
SOURCES = {
    "boston_tracts.csv": "`boston` in the R package spData",
    "castilla_land_use.csv": "`clmfires.extra` in the R package spatstat.data",
    "ecuador_landslides.csv": "`ecuador` in the R package sperrorest",
    "gambia_malaria.csv": "`gambia` in the R package geoR",
    "katrina.csv": "`Katrina` in the R package spatialprobit",
    "katrina_knn15.csv": "the 15 nearest neighbours of the rows of katrina.csv",
    "pacific_cod.csv": "`pcod` in the R package sdmTMB",
    "pacific_cod_grid.csv": "`qcs_grid` in the R package sdmTMB",
    "washington_forest.csv": "`forested` in the R package forested",
    "yelloweye.csv": "`yelloweye` in the R package sdmTMB",
}

# Every benchmark takes ``--data FOLDER``. The environment passes it on to child processes.
_FOLDER = "SKLEARN_SPATIAL_BENCHMARK_DATA"
_parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
_parser.add_argument("--data", type=Path)
_given, sys.argv[1:] = _parser.parse_known_args()
if _given.data:
    os.environ[_FOLDER] = str(_given.data.resolve())


class MissingData(Exception):
    """A file is not in the folder of ``--data``."""


def read_data(name: str) -> pd.DataFrame:
    """Read a data set from the folder of ``--data``."""
    if _FOLDER not in os.environ or not (path := Path(os.environ[_FOLDER], name)).is_file():
        raise MissingData(f"{name} is not in a folder given by --data. It is {SOURCES[name]}.")
    return pd.read_csv(path)


@contextmanager
def if_data() -> Iterator[None]:
    """Skip a part whose data are missing, and say so."""
    try:
        yield
    except MissingData as error:
        print(f"Skipped: {error}", flush=True)


@contextmanager
def counting_warnings() -> Iterator[None]:
    """Print each kind of warning once, with the number of times that it was given."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    texts = (re.sub(r"-?\d[\d.,e+-]*( -?\d[\d.,e+-]*)*", "#", str(each.message)) for each in caught)
    for text, count in Counter(texts).most_common():
        print(f"Warned {count:,} times: {text}\n", flush=True)


def print_table(rows: list[dict[str, object]], digits: int = 3) -> None:
    """Print records as a Markdown table."""

    def cell(value: object) -> str:
        return f"{value:.{digits}f}" if isinstance(value, float) else str(value)

    if not rows:
        return
    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [columns, ["---"] * len(columns)]
    lines += [[cell(row.get(name, "")) for name in columns] for row in rows]
    print("\n".join(f"| {' | '.join(line)} |" for line in lines), end="\n\n", flush=True)


def sample_count(description: str | None, default: int) -> argparse.ArgumentParser:
    """Return a command line with ``--samples``."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--samples", type=int, default=default, help="simulated samples a row")
    return parser


def accuracy_of(tables: list[pd.DataFrame], truth: list[float]) -> pd.DataFrame:
    """Return each parameter's mean, bias, RMSE and coverage over some ``coef_table()``s."""
    estimates, low, high = (
        pd.DataFrame([table[column] for table in tables]).reset_index(drop=True)
        for column in ("coef", "ci_low", "ci_high")
    )
    return pd.DataFrame(
        {
            "mean": estimates.mean(),
            "bias": (estimates - truth).mean(),
            "rmse": ((estimates - truth) ** 2).mean() ** 0.5,
            "coverage": ((low <= truth) & (high >= truth)).mean(),
        }
    )
