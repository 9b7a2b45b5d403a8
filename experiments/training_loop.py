"""An equinox network in a rate, trained by optax on batches of outbreaks. The data are synthetic."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from _common import arguments
from _panels import panels

import jaxepi as je

options = arguments(__doc__)
TOWNS, BATCH, STEPS = 64, 8, 50 if options.quick else 3000


def true_contacts(prevalence):
    return 0.25 + 0.75 / (1 + (prevalence / 0.01) ** 2)


def learned_contacts(network, prevalence):
    return network(jnp.array([50 * prevalence]))


def declare(name, contacts, **parameters):
    infection = je.Infection("S", "I", by={"I": "beta"}, scale=contacts)
    flows = {"infection": infection, "recovery": je.Flow("I", "R", 0.2)}
    return je.Model(name, ["S", "I", "R"], {"beta": 0.6, **parameters}, flows)


def infections(model, beta, **others):
    run = je.simulate(model, {"beta": beta, **others}, initial={"I": 20}, population=1e6, days=120)
    return run.flows["infection"]


# The towns differ in a known rate of transmission, and share the way in which people grow careful.
random = np.random.default_rng(0)
betas, truth = random.uniform(0.35, 0.9, TOWNS), declare("truth", lambda t, y, p: true_contacts(y.I / y.N))
cases = random.poisson(jax.vmap(lambda beta: infections(truth, beta))(betas))

network = eqx.nn.MLP(1, "scalar", 16, 2, jnp.tanh, jax.nn.sigmoid, key=jax.random.key(0))
model = declare("learned", lambda t, y, p: learned_contacts(p.network, y.I / y.N), network=network)
optimizer = optax.adam(optax.cosine_decay_schedule(1e-2, STEPS))
state = optimizer.init(eqx.filter(network, eqx.is_array))


def loss(network, betas, cases):
    expected = jax.vmap(lambda beta: infections(model, beta, network=network))(betas)
    return jnp.mean((jnp.log1p(expected) - jnp.log1p(cases)) ** 2)


@eqx.filter_jit
def step(network, state, betas, cases):
    value, gradient = eqx.filter_value_and_grad(loss)(network, betas, cases)
    updates, state = optimizer.update(gradient, state)
    return eqx.apply_updates(network, updates), state, value


losses = []
for _ in range(STEPS):
    batch = random.choice(TOWNS, BATCH, replace=False)
    network, state, value = step(network, state, betas[batch], cases[batch])
    losses.append(value)

prevalence = np.linspace(0, 0.04, 100)
learned = jax.vmap(lambda each: learned_contacts(network, each))(prevalence)
print(
    f"The learned contacts are within {abs(learned / true_contacts(prevalence) - 1).max():.1%} of the true."
)
figure, (progress, found) = panels(
    ("Training (synthetic data)", "step", "mean squared error of the logarithms"),
    ("What is learned", "prevalence (%)", "share of contacts kept"),
)
progress.semilogy(np.array(losses), linewidth=0.5)
found.plot(100 * prevalence[::5], true_contacts(prevalence[::5]), "o", label="true")
found.plot(100 * prevalence, learned, label="network")
found.set_ylim(0, None)
found.legend()
figure.savefig(options.out / "training_loop.png")
