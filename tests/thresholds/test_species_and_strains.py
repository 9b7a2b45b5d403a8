import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je

SIR, MALARIA = je.models.sir, je.models.ross_macdonald
BOTH = {"initial": {"Sh": 999, "Ih": 1, "Sv": 10_000}}
TWO = SIR.with_strains(
    ["wild", "delta"], cross_immunity=0.6, parameters={"beta": [0.2, 0.4]}, arrivals={"delta": 150}
)
PEOPLE = {"initial": {"I": 10}, "population": 1e6}


def malaria_by_scipy(days):
    def change(t, y):
        people, mosquitoes = 0.06 * y[0] * y[2] / 1000, 0.09 * (1e4 - y[2]) * y[1] / 1000
        return [-people, people - 0.1 * y[1], mosquitoes - 0.1 * y[2]]

    return solve_ivp(change, (0, days), [999, 1, 0], "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]


@pytest.mark.filterwarnings("error")
def test_thresholds_count_people_and_not_mosquitoes():
    assert je.r0(MALARIA, **BOTH) == pytest.approx(np.sqrt(5.4))
    assert je.herd_immunity(MALARIA, **BOTH) == pytest.approx(1 - 1 / 5.4)
    assert je.final_size(MALARIA, **BOTH) == pytest.approx(1000 - malaria_by_scipy(2000)[0], 1e-6)
    assert round(float(je.final_size(MALARIA, **BOTH))) == 991


def test_the_people_need_not_be_declared_first():
    model = je.Model("m", MALARIA.compartments[::-1], MALARIA.parameters, MALARIA.flows)
    assert round(float(je.final_size(model, **BOTH))) == 991


def test_operations_keep_the_divisor():
    model = MALARIA.vaccinate(0).split("Ih", 2).stratify("place", 2)
    halves = {name: [each / 2] * 2 for name, each in {"Sh": 500, "V": 500, "Sv": 10_000}.items()}
    assert je.r0(model, initial=halves) == pytest.approx(np.sqrt(2.7))


@pytest.mark.parametrize("strata", [1, 8])
def test_species_by_chance(strata):
    initial = {
        name: np.full(strata, each // strata) for name, each in {"Sh": 960, "Ih": 40, "Sv": 10_000}.items()
    }
    model = MALARIA.stratify("place", strata)
    runs, run = (
        je.ensemble(model, initial=initial, days=15, runs=100),
        je.simulate(model, initial=initial, days=15),
    )
    assert runs.final_size().mean() == pytest.approx(1000 - float(run["Sh"][-1].sum()), rel=0.03)


def test_a_force_divided_by_both_species_is_refused():
    flows = {**MALARIA.flows, "infection": je.Infection("Sh", "Ih", by={"Iv": "b"})}
    with pytest.raises(je.InputError, match="per="):
        je.Model("m", MALARIA.compartments, MALARIA.parameters, flows)


def strains_by_scipy(days, protection=(0.6, 0.6)):
    """S; each strain's first and second infections; those who had only it; and those who had both."""

    def change(t, y):
        s, first, second, had = y[0], y[1:3], y[3:5], y[5:7]
        force = np.array([0.2, 0.4]) * (first + second) / 1e6
        again = (1 - np.array(protection)) * force * had[::-1]
        return [
            -s * force.sum(),
            *(s * force - 0.1 * first),
            *(again - 0.1 * second),
            *(0.1 * first - again[::-1]),
            0.1 * second.sum(),
        ]

    y = solve_ivp(change, (0, 150), [1e6 - 10, 10, *[0] * 6], "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    y += [-10, 0, 10, *[0] * 5]
    return solve_ivp(change, (150, days), y, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]


def test_two_strains_match_their_equations():
    run, wanted = je.simulate(TWO, {"gamma": 0.1}, **PEOPLE, days=300), strains_by_scipy(300)
    found = [run[name][-1] for name in ("S", "I_wild", "I_delta", "R_wild_delta", "R")]
    np.testing.assert_allclose(
        found, [wanted[0], *(wanted[1:3] + wanted[3:5]), wanted[7], wanted[5:].sum()], 1e-6
    )
    np.testing.assert_allclose(
        run.flows["infection"], run.flows["infection_wild"] + run.flows["infection_delta"]
    )


def test_a_row_of_the_matrix_is_the_strain_that_was_had():
    model = SIR.with_strains(
        ["wild", "delta"],
        cross_immunity=[[1, 0.3], [0.9, 1]],
        parameters={"beta": {"delta": 0.4, "wild": 0.2}},
        arrivals={"delta": 150},
    )
    over, outputs = {"cross_immunity[0,1]": [0.3, 0.5]}, {"both": je.final("R_wild_delta")}
    table = je.sweep(model, {"gamma": 0.1}, over=over, outputs=outputs, **PEOPLE, days=300)
    np.testing.assert_allclose(table["both"], [strains_by_scipy(300, (0.9, x))[7] for x in (0.3, 0.5)], 1e-4)


def test_each_strain_has_its_thresholds():
    run = je.simulate(TWO, {"gamma": 0.1}, **PEOPLE, days=200)
    numbers = je.effective_r(run, by="strain")
    np.testing.assert_allclose([numbers["wild"][0], numbers["delta"][0]], [2, 4], 1e-4)
    np.testing.assert_allclose(numbers["delta"], 4 * (run["S"] + 0.4 * run["R_wild"]) / 1e6, 1e-9)
    assert je.growth_rate(run, by="strain") == pytest.approx({"wild": 0.1, "delta": 0.3})
    assert je.doubling_time(run, by="strain")["wild"] == pytest.approx(10 * np.log(2))
    assert je.herd_immunity(run, by="strain") == pytest.approx({"wild": 0.5, "delta": 0.75})
    end = strains_by_scipy(3000)
    assert je.final_size(run, by="strain") == pytest.approx(
        {"wild": end[5] + end[7], "delta": end[6] + end[7]}, 1e-6
    )
    with pytest.warns(je.JaxepiWarning, match="by='strain'"):
        assert je.effective_r(run)[0] == pytest.approx(4, 1e-4)


def test_strains_written_by_hand_are_found():
    flows = {}
    for k, beta in (1, 0.2), (2, 0.4):
        flows[f"infection{k}"] = je.Infection("S", f"E{k}", by={f"I{k}": beta})
        flows |= {f"onset{k}": je.Flow(f"E{k}", f"I{k}", 0.2), f"recovery{k}": je.Flow(f"I{k}", "R", 0.1)}
    model = je.Model("m", ["S", "E1", "I1", "E2", "I2", "R"], {}, flows)
    assert je.r0(model, by="strain") == pytest.approx({"I1": 2, "I2": 4})


@pytest.mark.parametrize(
    ("model", "initial"),
    [
        (je.models.seir_hcd, {"E": 100}),
        (
            je.models.sir_vital.split("I", 2)
            .vaccinate(500, efficacy=0.5)
            .scale("beta", 0.5, start="I > 500"),
            {"I": 100},
        ),
        (je.models.sis, {"I": 100}),
        (MALARIA, {"Ih": 100, "Sv": 90_000}),
    ],
    ids=lambda each: getattr(each, "name", ""),
)
def test_like_strains_with_full_cross_immunity_are_the_model_itself(model, initial):
    immune = {"sis": {"cross_immunity": 0}, "ross_macdonald": {"immune": "Rh"}}.get(model.name, {})
    three = model.with_strains(["a", "b", "c"], **{"cross_immunity": 1} | immune)
    (seed, count), *others = initial.items()
    shared = {f"{seed}_a": 0.3 * count, f"{seed}_c": 0.7 * count, **dict(others)}
    wanted = je.simulate(model, initial=initial, population=1e5, days=60)
    found = je.simulate(three, initial=shared, population=1e5, days=60, step=0.125)
    for name in model.compartments:
        np.testing.assert_allclose(found[name], wanted[name], 1e-5, 1e-6)


def test_strains_by_age_and_by_chance():
    model = TWO.stratify("age", 2)
    given = {"initial": {"I": [500, 500]}, "population": [2e4, 2e4], "days": 30}
    rates = {"gamma": 0.1, "delta_arrival_at": 5, "delta_arrival_people": 400}
    runs, run = je.ensemble(model, rates, **given, runs=50), je.simulate(model, rates, **given)
    np.testing.assert_allclose(runs["I_delta"][:, -1].mean(0), run["I_delta"][-1], 0.03)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"names": ["one"]}, "from 2 to 4"),
        ({"cross_immunity": [[0, 0.5], [0.5, 0]]}, "diagonal"),
        ({"parameters": {"beta": [0.1]}}, "a value for each"),
        ({"parameters": {"mu": [0.1, 0.2]}}, "cannot differ by strain"),
        ({"arrivals": {"c": 5}}, "Unknown strain"),
    ],
)
def test_bad_input_is_explained(wrong, message):
    with pytest.raises(je.InputError, match=message):
        je.models.sir_vital.with_strains(**{"names": ["a", "b"], "cross_immunity": 0.5} | wrong)
