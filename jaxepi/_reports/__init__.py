"""A report is a list of blocks, set as one self-contained page. Every string in a block is plain text."""

from jaxepi._reports.blocks import Block, Figure, Heading, Listing, Table, Text, Tone, Verdict
from jaxepi._words import number

__all__ = ["Block", "Figure", "Heading", "Listing", "Table", "Text", "Tone", "Verdict", "number"]
