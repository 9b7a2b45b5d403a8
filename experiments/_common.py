"""The command line that every experiment script shares."""

import argparse
import os
import sys
from pathlib import Path


def arguments(description: str | None, needs_data: bool = False) -> argparse.Namespace:
    """`out` (a folder, which is made), `quick`, and with `needs_data` the folder `data`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path(f"{Path(sys.argv[0]).stem}-results"))
    parser.add_argument("--quick", action="store_true", help="run at a small size")
    if needs_data:
        parser.add_argument(
            "--data", type=Path, default=os.environ.get("JAXEPI_DATA"), help="public data sets"
        )
    parsed = parser.parse_args()
    parsed.out.mkdir(parents=True, exist_ok=True)
    return parsed
