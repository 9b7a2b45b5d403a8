"""Calibration targets."""

import numpy as np
import pytest
from scipy import stats

import jaxepi as je


@pytest.mark.parametrize(
    ("output", "known", "words"),
    [
        ("R", (1, 2), "takes an output first"),
        (je.r0, 2.5, "takes a range"),
        (je.r0, (1, 2, 3), "takes a range"),
        (je.r0, ("a", "b"), "must be a number"),
        (je.r0, (3, 2), "in that order"),
        (je.r0, (np.nan, 2), "in that order"),
        (je.r0, (-np.inf, np.inf), "finite end"),
        (je.r0, ([1, 2], [3, 4, 5]), "cannot use"),
        (je.r0, stats.norm(2, -1), "invalid numbers"),
        (je.r0, stats.norm, "with its numbers"),
    ],
)
def test_a_target_that_makes_no_sense_is_refused(output, known, words):
    with pytest.raises(je.InputError, match=words):
        je.Target(output, known)
