"""Reporting that changes, a fitted roughness and targets, in a study and in a saved fit."""

import json

import numpy as np
import pandas as pd
import pytest
from studies.samples import FIT, SIR, cases

import jaxepi as je

pytestmark = pytest.mark.usefixtures("no_figures")


def test_a_study_fits_a_schedule_of_reporting_and_its_roughness(study):
    (cases() * np.repeat([0.2, 0.4, 0.8], 14)).to_csv("cases.csv")
    text = FIT.replace("initial.I = [1, 100]", 'cases.reporting.values = [0.01, 1, "log"]')
    text += 'noise = "lognormal"\ndispersion = 0.01\n'
    text += "reporting.piecewise = { times = [2021-01-16, 2021-01-30], values = [0.5, 0.5, 0.5] }\n"
    ended = study(
        "fit", SIR.replace("I = 10", "I = 25") + text + '[fit.roughness]\ncases.reporting.values = "fit"\n'
    )
    assert ended.status == 0
    result = json.loads((ended.folder / "result.json").read_text())
    np.testing.assert_allclose(result["parameters"]["cases.reporting.values"], [0.2, 0.4, 0.8], rtol=1e-3)
    # Two changes of log 2 leave one degree of freedom, after the prior has taken one.
    assert result["roughness"] == {"cases.reporting.values": pytest.approx(2**0.5 * np.log(2), rel=0.01)}


def test_a_fit_to_targets_alone_is_saved_and_read(tmp_path):
    targets = {"R0": je.Target(je.r0, (2, 3))}
    people = {"initial": {"I": 10}, "population": 1e4, "days": 30}
    je.fit(je.models.sir, {"gamma": 0.2}, unknowns=["beta"], targets=targets, **people).save(tmp_path / "fit")
    assert pd.read_csv(tmp_path / "fit/targets.csv").values.tolist() == [
        ["R0", pytest.approx(2.5), 2, 3, True]
    ]
    drawn = je.sweep(je.read_fit(tmp_path / "fit", je.models.sir), draws=200, outputs={"R0": je.r0})["R0"]
    np.testing.assert_allclose(np.quantile(drawn, [0.025, 0.975]), [2, 3], atol=0.1)


def test_a_study_fits_replicates(study):
    pd.concat([0.8 * cases(), 1.2 * cases()]).to_csv("cases.csv")
    assert "2 rows for 2021-01-02" in study("fit", SIR + FIT).err
    result = study(
        "fit", SIR + FIT.replace("[fit]", '[fit]\nintervals = "laplace"') + "replicates = true\n"
    ).result
    assert result["parameters"] == pytest.approx({"beta": 0.4, "initial.I": 25}, rel=1e-3)
    assert result["series"]["cases"]["values"] == 84
