"""Exact simulation on a fixed graph of contacts.

An event's cost does not grow with the graph. Every flow is proposed at every node, and every transmission on
every edge. A proposal is accepted if the nodes are in the right compartments. So only one node is updated.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._engines.grid import Interval
from jaxepi._engines.stochastic.exact import Exact
from jaxepi._engines.stochastic.process import VACANT, SimulationState
from jaxepi._engines.stochastic.random import below, fold, uniform
from jaxepi._model.flows import Infection
from jaxepi._model.numbers import Array


class Graph(NamedTuple):
    """A graph as the engine takes it.

    Attributes:
        edges: The sender and the receiver of each.
        acceptance: Each edge's weight divided by the largest; `None` if all are equal.
        bound: The number of edges times the largest weight.
        divisor: The mean degree, or 1 where rates are given for each edge.
        placed: The compartment of each node that the caller placed, else `VACANT`.
    """

    edges: Array
    acceptance: Array | None
    bound: Array
    divisor: Array
    placed: Array


class Network(Exact):
    def _proposals(self) -> list[tuple[str, str | None]]:
        """Each kind of event: a flow, and for an infection the compartment that passes it on."""
        return [
            (name, by)
            for name, flow in self.flows.items()
            if flow.source
            for by in (flow.by if isinstance(flow, Infection) else [None])
        ]

    def _assign(self, nodes: Array, among: int, counts: Array, codes: Iterable[int], key: Array) -> Array:
        """Assign each of `codes` to its number in `counts` of the nodes in state `among`, at random."""

        def visit(carry: tuple, node: Array) -> tuple[tuple, Array]:
            number, left, wanted = carry
            is_free, ticket = node == among, jnp.floor(uniform(key, number) * left)
            drawn, given = is_free & (ticket < wanted), node
            for index, code in list(enumerate(codes))[::-1]:
                given = jnp.where(drawn[index], np.array(code, nodes.dtype), given)
            return (number + 1, left - is_free, wanted - drawn), given

        return lax.scan(visit, (0, (nodes == among).sum(dtype=float), jnp.cumsum(counts)), nodes)[1]

    def begin(self, key: Array) -> SimulationState:
        placed, names = self.options.graph.placed, self.model.compartments
        unplaced = jnp.stack([self.initial[name] - (placed == self.code(name)).sum() for name in names])
        nodes = self._assign(placed, VACANT, unplaced, range(len(names)), key)
        return super().begin(key)._replace(extra=nodes)

    def apply_pulse(self, sim: SimulationState, name: str, counts: Array, key: Array) -> SimulationState:
        pulse = self.pulses[name]
        nodes = self._assign(sim.extra, self.code(pulse.source), counts, [self.code(pulse.target)], key)
        return super().apply_pulse(sim, name, counts, key)._replace(extra=nodes)

    def rates(self, since: Array, sim: SimulationState, interval: Interval) -> list[Array]:
        graph, (t, y, p), rates = self.options.graph, self._moment(since, sim.y, interval), list[Array]()
        for name, by in self._proposals():
            flow = self.flows[name]
            present = y[flow.source or ""]
            possible = present > 0
            if by is None or not isinstance(flow, Infection):
                rate = flow._rate(t, y, p) * len(graph.placed)
                rate = rate if flow._per_person else rate / present
            else:
                rate = flow._force(t, y, p, {each: float(each == by) for each in flow.by}) * graph.bound
                rate = rate if flow.mass_action else rate * y.N / graph.divisor
                possible &= y[by] > 0
            rates.append(jnp.where(possible, rate, 0.0))
        return rates

    def apply_event(
        self, sim: SimulationState, rates: list[Array], chosen: list[Array], key: Array
    ) -> SimulationState:
        graph, nodes, proposals = self.options.graph, sim.extra, self._proposals()
        edge, node = below(key, 0, len(graph.edges)), below(key, 0, len(nodes))
        sender, receiver = graph.edges.at[edge].get(mode="promise_in_bounds")
        open_edge = True if graph.acceptance is None else uniform(fold(key, 1), 0) < graph.acceptance[edge]
        for (_, by), hit in zip(proposals, chosen, strict=True):
            node = node if by is None else jnp.where(hit, receiver, node)
        sending, before = nodes.at[jnp.stack([sender, node])].get(mode="promise_in_bounds")
        y, after = sim.y, before
        for (name, by), hit in zip(proposals, chosen, strict=True):
            flow = self.flows[name]
            taken = hit & (before == self.code(flow.source))
            if by is not None:
                infectious = np.array([self.code(member) for member in self.model._members(by)])
                taken &= open_edge & (sending == infectious).any()
            after = jnp.where(taken, self.code(flow.target), after)
            y = self._move(y, name, flow, taken.astype(float))
        nodes = nodes.at[node].set(after, mode="promise_in_bounds", unique_indices=True)
        return sim._replace(y=y, extra=nodes)
