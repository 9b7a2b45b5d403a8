"""Herd immunity: outbreaks stop at the threshold 1 - 1/R0, but an unchecked epidemic runs far past it."""

import numpy as np
from _common import arguments
from _panels import panels

import jaxepi as je

options = arguments(__doc__)
numbers, immune = np.linspace(1.05, 6, 100), np.linspace(0, 0.95, 96)
outputs = {"threshold": je.herd_immunity, "infected": je.final_size}
shared = {"outputs": outputs, "initial": {"I": 1e-6}, "population": 1, "days": 1}
figure, (by_immunity, by_number) = panels(
    ("Immunity beforehand", "share immune", "share infected"), ("Overshoot", "R0", "share of the population")
)
for number in (1.5, 3, 6):
    table = je.sweep(je.models.sir, {"beta": number / 10, "gamma": 0.1}, over={"initial.R": immune}, **shared)
    (line,) = by_immunity.plot(immune, table["infected"], label=f"R0 = {number}")
    by_immunity.axvline(table["threshold"][0], color=line.get_color(), linestyle=":")
table = je.sweep(je.models.sir, {"gamma": 0.1}, over={"beta": numbers / 10}, **shared)
by_number.plot(numbers, table["infected"], label="final size")
by_number.plot(numbers, table["threshold"], "--", label="herd-immunity threshold")
by_immunity.legend()
by_number.legend()
figure.savefig(options.out / "herd_immunity.png")
