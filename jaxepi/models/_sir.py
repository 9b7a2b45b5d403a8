"""The SIR family."""

from jaxepi import Flow, Infection, Model, Parameter

sir = Model(
    "sir",
    compartments={"S": "susceptible", "I": "infectious", "R": "recovered"},
    parameters={
        "beta": Parameter(0.128, bounds=(0, 2), unit="per day", doc="transmission rate"),
        "gamma": Parameter(0.0963, bounds=(0, 1), unit="per day", doc="recovery rate"),
    },
    flows={
        "infection": Infection("S", "I", by={"I": "beta"}),
        "recovery": Flow("I", "R", "gamma"),
    },
    doc="Susceptible, infectious, recovered (Kermack and McKendrick 1927).",
)

seir = Model(
    "seir",
    compartments={"S": "susceptible", "E": "exposed", "I": "infectious", "R": "recovered"},
    parameters={
        "beta": Parameter(0.3, bounds=(0, 2), unit="per day", doc="transmission rate"),
        "sigma": Parameter(0.2, bounds=(0, 1), unit="per day", doc="rate of becoming infectious"),
        "gamma": Parameter(0.1, bounds=(0, 1), unit="per day", doc="recovery rate"),
    },
    flows={
        "infection": Infection("S", "E", by={"I": "beta"}),
        "onset": Flow("E", "I", "sigma"),
        "recovery": Flow("I", "R", "gamma"),
    },
    doc="SIR with a latent stage E, infected and not yet infectious.",
)
