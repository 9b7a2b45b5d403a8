"""An epidemic that travels."""

from dataclasses import replace

from jaxepi import Model
from jaxepi.models._sir import sir

kendall = Model(
    "kendall",
    compartments=sir._descriptions,
    parameters={
        "beta": replace(sir.parameters["beta"], default=0.3),
        "gamma": replace(sir.parameters["gamma"], default=0.1),
    },
    flows=sir.flows,
    doc=(
        "SIR on a line (Kendall), infected by the weighted mean of nearby prevalence. The infected may also "
        "diffuse. For other sizes, kernels or a plane, use sir.on_grid."
    ),
).on_grid(400, kernel=[0.25, 0.5, 0.25], diffusion=0.0, moving=["I"])
