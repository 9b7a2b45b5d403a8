"""Small SBML files, written from formulas."""

import libsbml


def sbml(
    path,
    species=None,
    parameters=None,
    reactions=None,
    *,
    size=1.0,
    rules=None,
    rates=None,
    starts=None,
    functions=None,
    events=(),
    edit=None,
):
    """A reaction is (reactants, products, law). An event is (trigger, assignments), and maybe its flags."""
    document, parse = libsbml.SBMLDocument(3, 1), libsbml.parseL3Formula
    model = document.createModel()
    changing = {*(rules or ()), *(rates or ()), *(id for event in events for id in event[1])}

    def made(element, **attributes):
        for key, value in attributes.items():
            assert getattr(element, f"set{key}")(value) == 0, (key, value)
        return element

    made(model.createCompartment(), Id="place", Size=size, Constant="place" not in changing)
    flags = {"HasOnlySubstanceUnits": False, "BoundaryCondition": False, "Constant": False}
    for id, value in (species or {}).items():
        made(model.createSpecies(), Id=id, Compartment="place", InitialConcentration=value, **flags)
    for id, value in (parameters or {}).items():
        made(model.createParameter(), Id=id, Value=value, Constant=id not in changing)
    for id, (reactants, products, law) in (reactions or {}).items():
        reaction = made(model.createReaction(), Id=id, Reversible=False, Fast=False)
        for create, names in (reaction.createReactant, reactants), (reaction.createProduct, products):
            for name in names.split():
                made(create(), Species=name, Stoichiometry=1, Constant=True)
        made(reaction.createKineticLaw(), Math=parse(law))
    for create, key, formulas in (
        (model.createAssignmentRule, "Variable", rules),
        (model.createRateRule, "Variable", rates),
        (model.createInitialAssignment, "Symbol", starts),
        (model.createFunctionDefinition, "Id", functions),
    ):
        for id, formula in (formulas or {}).items():
            made(create(), **{key: id}, Math=parse(formula))
    for trigger, assignments, *more in events:
        given = {"InitialValue": True, "Persistent": True, "UseValuesFromTriggerTime": True} | dict(*more)
        event = made(model.createEvent(), UseValuesFromTriggerTime=given.pop("UseValuesFromTriggerTime"))
        made(event.createTrigger(), Math=parse(trigger), **given)
        for id, formula in assignments.items():
            made(event.createEventAssignment(), Variable=id, Math=parse(formula))
    if edit:
        edit(model)
    path.write_text(libsbml.writeSBMLToString(document), "utf-8")
    return path


SIR = {
    "species": {"I": 10.0, "S": 990.0, "R": 0.0},
    "parameters": {"beta": 0.5, "gamma": 0.2},
    "reactions": {
        "infection": ("S I", "I I", "place * beta * S * I / (S + I + R)"),
        "recovery": ("I", "R", "place * gamma * I"),
    },
}
