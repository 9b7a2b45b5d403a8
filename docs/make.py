"""Run the tutorials and the experiments, and write their output, their figures and the notebook into docs/.

The pages are the source. What stands between `output` comments is replaced. Experiments on real data
need JAXEPI_DATA. benchmarks/run_all.py draws the one other figure, that of performance.md.
"""

import argparse
import ast
import contextlib
import io
import json
import os
import re
import shlex
import subprocess
import sys
import tempfile
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

from PIL import Image

from jaxepi._cli import main

DOCS = Path(__file__).resolve().parent
OUTPUT = re.compile(r"\n<!-- output -->\n.*?<!-- end of output -->\n", re.DOTALL)
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```\n", re.DOTALL | re.MULTILINE)
ENTRY = re.compile(r"<br>`(.*?)` \| .*\(images/(\w+)\.png\)")
WIDEST = 1400


def source(page: str) -> str:
    return OUTPUT.sub("", (DOCS / page).read_text("utf-8"))


def keep(figures: list[Any], name: str) -> None:
    """Store figures or pictures' files two abreast, with a palette, which saves two thirds of the size."""
    tiles = []
    for figure in figures:
        if not isinstance(figure, Path):
            figure.savefig(stream := io.BytesIO(), dpi=120)
        tiles.append(Image.open(figure if isinstance(figure, Path) else stream))
    width, height = tiles[0].size
    picture = Image.new("RGB", (width * min(2, len(tiles)), height * ((len(tiles) + 1) // 2)), "white")
    for number, tile in enumerate(tiles):
        picture.paste(tile, (number % 2 * width, number // 2 * height))
    picture.thumbnail((WIDEST, 4 * WIDEST))
    palette = picture.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    palette.save(DOCS / "images" / f"{name}.png", optimize=True)


def run_python(code: str, namespace: dict[str, Any]) -> Any:
    """The value of the last line, as a notebook would show it."""
    *first, last = ast.parse(code).body
    is_shown = isinstance(last, ast.Expr)
    exec(compile(ast.Module(first if is_shown else [*first, last], []), "tutorial", "exec"), namespace)
    return eval(compile(ast.Expression(last.value), "tutorial", "eval"), namespace) if is_shown else None


def run_command(command: str) -> dict[str, Any]:
    """The figures of the command's report, by caption."""
    blocks: list[Any] = []
    with mock.patch("jaxepi._reports.page.picture", lambda block: blocks.append(block) or ""):
        if status := main(shlex.split(command)[1:]):
            raise SystemExit(f"{command} ended with status {status}.")
    return {each.caption: each.drawing for each in blocks if not isinstance(each.drawing, str)}


def chosen(figures: dict[str, Any], words: str = "") -> tuple[str, Any]:
    caption, drawing = next(each for each in figures.items() if words in each[0])
    return caption, drawing() if callable(drawing) else drawing


def rewrite(page: str, prefix: str, run: Callable[[str, str], tuple[str, Any] | None]) -> None:
    """Put under each block of code what it prints, and the figure that `run` returns with its caption."""
    numbers = iter(range(1, 100))

    def with_output(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            drawn = run(*block.groups())
        lines = map(str.rstrip, printed.getvalue().strip("\n").splitlines())
        text = "\n".join(x if "  " in x or " " not in x else textwrap.fill(x, 90) for x in lines)
        parts = [f"```{{ .text .output }}\n{text}\n```"] if text else []
        if drawn:
            keep([drawn[1]], name := f"{prefix}-{next(numbers)}")
            parts.append(f"![{drawn[0]}](images/{name}.png)")
        shown = "\n\n".join(["\n<!-- output -->", *parts, "<!-- end of output -->\n"])
        return block[0] + (shown if parts else "")

    (DOCS / page).write_text(BLOCK.sub(with_output, source(page)), "utf-8")


def notebook() -> str:
    """The Python tutorial as a notebook, without output. Links to other pages become their words."""
    cells = []
    for number, text in enumerate(BLOCK.split(source("tutorial.md"))):
        cell: dict[str, Any] = {"id": f"cell-{number}", "metadata": {}, "cell_type": "markdown"}
        if number % 3 == 0:
            text = re.sub(r"\[([^\]]+)\]\([^)]+\)", r"\1", text)
        else:
            cell |= {"cell_type": "code", "execution_count": None, "outputs": []}
        if number % 3 != 1 and text.strip():
            cells.append(cell | {"source": text.strip().splitlines(keepends=True)})
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}
    return (
        json.dumps({"nbformat": 4, "nbformat_minor": 5, "metadata": kernel, "cells": cells}, indent=1) + "\n"
    )


def tutorial() -> None:
    namespace: dict[str, Any] = {}

    def run(_: str, code: str) -> Any:
        figure = run_python(code, namespace)
        titles = (x.get_title("left") or x.get_ylabel() for x in figure.axes) if figure else ()
        return figure and (f"A plot of {', '.join(filter(None, titles))}", figure)

    rewrite("tutorial.md", "tutorial", run)
    (DOCS / "tutorial.ipynb").write_text(notebook(), "utf-8")


def study() -> None:
    def run(language: str, code: str) -> Any:
        if language == "toml":
            with Path("city.toml").open("a", encoding="utf-8") as file:
                return file.write(code) and None
        figures = run_command(code)
        if code.startswith("jaxepi fit"):
            keep([chosen(figures, "the data less the model")[1]], "study-residuals")
        return chosen(figures) if figures else None

    rewrite("tutorial-study.md", "study", run)


def experiment(command: str, name: str) -> None:
    command = (
        command.replace("experiments/", f"{shlex.quote(str(DOCS.parent))}/experiments/") + f" --out {name}"
    )
    if "DATA" in command:
        command = command.replace("DATA", shlex.quote(os.environ["JAXEPI_DATA"]))
    if command.startswith("python"):
        subprocess.run([sys.executable, *shlex.split(command)[1:]], check=True)
        keep([min(Path(name).glob("*.png"))], name)
    else:
        figures = run_command(command)
        # A fit shows every series, and any other report the first figure of its own.
        fitted = [each for each in figures if "the curve is off by" in each]
        captions = fitted if command.startswith("jaxepi fit") else [x for x in figures if x not in fitted][:1]
        keep([chosen(figures, each)[1] for each in captions], name)


if __name__ == "__main__":
    import jax  # noqa: F401  (once JAX is loaded, commands draw their figures in this process)

    os.environ["COLUMNS"] = "100"
    jobs: dict[str, Callable[[], None]] = {"tutorial": tutorial, "study": study}
    jobs |= {x[1]: lambda x=x: experiment(*x) for x in ENTRY.findall(source("gallery.md"))}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all: {', '.join(jobs)}")
    for name in parser.parse_args().names or jobs:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            jobs[name]()
