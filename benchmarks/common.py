"""What the benchmarks share."""

import argparse
from pathlib import Path

import pandas as pd

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def read_data(name: str) -> pd.DataFrame:
    """Read a data set that may not be redistributed; docs/benchmarks/index.md has the sources."""
    if not (DATA / name).is_file():
        raise SystemExit(f"This benchmark needs {DATA / name}: see docs/benchmarks/index.md.")
    return pd.read_csv(DATA / name)


def print_table(rows: list[dict[str, object]], digits: int = 3) -> None:
    """Print records as a Markdown table."""

    def cell(value: object) -> str:
        return f"{value:.{digits}f}" if isinstance(value, float) else str(value)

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
