"""Blocks as one HTML page, which needs no other file, no network and no script."""

import base64
import datetime
import io
import re
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jinja2
from markupsafe import Markup, escape

import jaxepi
from jaxepi._reports.blocks import Block, Figure

if TYPE_CHECKING:
    import matplotlib.figure


# Text stays text in the picture, so that the browser finds the letters of any script. It is cheaper, too.
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "jaxepi", "savefig.bbox": None}


def _as_svg(figure: "matplotlib.figure.Figure") -> str:
    import matplotlib  # slow, and a page on a model needs none of it

    stream = io.StringIO()
    with matplotlib.rc_context(_SVG), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        # Left to itself, saving would lay the figure out twice and draw it twice.
        if engine := figure.get_layout_engine():
            engine.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(stream, format="svg", dpi=200, metadata={"Date": None})
    return stream.getvalue()


def picture(figure: Figure) -> str:
    """The figure as a `data:` address. A browser runs nothing inside an image."""
    drawing = figure.drawing() if callable(figure.drawing) else figure.drawing
    svg = drawing if isinstance(drawing, str) else _as_svg(drawing)
    # XML forbids these, and one of them would blank the whole picture.
    svg = re.sub("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]", " ", svg)
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.encode(errors='replace')).decode()}"


def _dates_whole(text: str) -> Markup:
    """The text, escaped. A browser would break a date at its hyphens."""
    return Markup(re.sub(r"\d{4}-\d\d-\d\d", r"<time>\g<0></time>", str(escape(text))))


def render(title: str, subtitle: str, blocks: Sequence[Block], warned: Sequence[str] = ()) -> str:
    """The page. Warnings stand right after the first block, which is the verdict."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, ""), autoescape=True, trim_blocks=True
    )
    # Drawing may warn, so it comes before the page lists the warnings.
    pictures = [picture(block) if isinstance(block, Figure) else None for block in blocks]
    return environment.get_template("report.html.jinja").render(
        title=title,
        subtitle=subtitle,
        parts=zip([type(block).__name__ for block in blocks], blocks, pictures, strict=True),
        warned=warned,
        made=f"jaxepi {jaxepi.__version__} on {datetime.datetime.now(datetime.UTC):%Y-%m-%d at %H:%M} UTC",
        dates_whole=_dates_whole,
    )
