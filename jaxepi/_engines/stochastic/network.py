"""Contact graphs: reading them, making random ones, and exact simulation on them.

An event's cost does not grow with the graph. Every flow is proposed at every node, and every transmission on
every edge. A proposal is accepted if the nodes are in the right compartments. So only one node is updated.
"""

import math
import numbers
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._engines.grid import Interval
from jaxepi._engines.stochastic.exact import Exact
from jaxepi._engines.stochastic.process import VACANT, SimulationState
from jaxepi._engines.stochastic.random import below, fold, uniform
from jaxepi._errors import InputError
from jaxepi._model.flows import Infection
from jaxepi._model.numbers import Array, as_count, brief
from jaxepi._model.parameter import require_within

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_WEIGHT = (0, math.inf), "The weight of an edge"
_FORMS = "a list of (node, node) or (node, node, weight), a SciPy sparse matrix, or a NetworkX graph"


class EdgeList(NamedTuple):
    """Every edge once in each direction in which it transmits, by node number, and each node's label."""

    senders: np.ndarray
    receivers: np.ndarray
    weights: np.ndarray
    labels: Sequence[Hashable]


def read_graph(graph: Any) -> EdgeList:
    """Convert a graph to an edge list. Self-loops and edges of weight 0 cannot transmit, and are dropped."""
    from scipy import sparse

    labels: Sequence[Hashable]
    if sparse.issparse(graph):
        matrix, labels = sparse.csr_array(graph, dtype=float), range(graph.shape[0])
        require_within(matrix.data, *_WEIGHT)
        if matrix.shape != (len(labels),) * 2:
            raise InputError(f"A graph's matrix must be square, but it has shape {matrix.shape}.")
        if (matrix != matrix.T).nnz:
            raise InputError(
                "The graph's matrix is not symmetric. If it holds each edge once, pass matrix + matrix.T. "
                "For contacts that transmit one way, pass a networkx.DiGraph."
            )
    elif hasattr(graph, "is_directed") and hasattr(graph, "adj"):
        import networkx as nx

        labels = list(graph)
        matrix = nx.to_scipy_sparse_array(graph, dtype=float) if labels else sparse.csr_array((0, 0))
        require_within(matrix.data, *_WEIGHT)
    else:
        matrix, labels = _from_edge_list(graph)
    if not len(labels):
        raise InputError("The graph has no nodes.")
    matrix = matrix.sorted_indices().tocoo()
    real = (matrix.row != matrix.col) & (matrix.data > 0)
    senders, receivers = (each[real].astype(np.int32) for each in (matrix.row, matrix.col))
    return EdgeList(senders, receivers, matrix.data[real], labels)


def _from_edge_list(edges: Any) -> tuple["csr_array", Sequence[Hashable]]:
    import pandas as pd
    from scipy import sparse

    if isinstance(edges, str | dict):
        raise InputError(f"graph must be {_FORMS}, but it is {brief(edges)}.")
    try:
        table = pd.DataFrame(edges if hasattr(edges, "shape") else list(edges))
        weights = table.iloc[:, 2].to_numpy(float) if table.shape[1] == 3 else np.ones(len(table))
    except (TypeError, ValueError):
        raise InputError(f"graph must be {_FORMS}, but it is {brief(edges)}.") from None
    if table.empty:
        raise InputError("The graph's list of edges is empty.")
    if table.shape[1] not in (2, 3):
        raise InputError(
            f"graph must be {_FORMS}, but it has shape {table.shape}. "
            "Wrap a dense matrix in scipy.sparse.csr_array."
        )
    require_within(weights, *_WEIGHT)
    ends, labels = pd.factorize(table.iloc[:, :2].to_numpy().ravel(), sort=True)
    if (ends < 0).any():
        raise InputError(
            f"Edge {np.argmax(ends < 0) // 2} of the graph has a blank for a node. Fill or drop it."
        )
    low, high = np.sort(ends.reshape(-1, 2), axis=1).T
    # Lists often give an edge in both directions. That is still one contact.
    _, first, same = np.unique(low * len(labels) + high, return_index=True, return_inverse=True)
    if (clash := weights != weights[first][same]).any():
        a, b = (labels[end[clash][0]] for end in (low, high))
        raise InputError(f"The edge between {a} and {b} is listed with different weights. List it once.")
    half = sparse.csr_array((weights[first], (low[first], high[first])), shape=(len(labels),) * 2)
    return half + half.T, labels


def _simple_graph(a: np.ndarray, b: np.ndarray, nodes: int) -> "csr_array":
    from scipy import sparse

    a, b = a[a != b], b[a != b]
    matrix = sparse.csr_array((np.ones(2 * len(a)), (np.append(a, b), np.append(b, a))), shape=(nodes, nodes))
    matrix.data[:] = 1
    return matrix


def random_graph(nodes: int, mean_degree: float, *, seed: int = 0) -> "csr_array":
    """An Erdős–Rényi graph, in which every pair is joined with the same probability.

    Args:
        nodes: How many there are.
        mean_degree: The contacts that a node has, on average.
        seed: The same seed gives the same graph.

    Returns:
        Its adjacency matrix, as `ensemble` takes it in `graph=`.

    Examples:
        >>> import jaxepi as je
        >>> je.random_graph(5, mean_degree=4).sum(axis=0)
        array([4., 4., 4., 4., 4.])
    """
    nodes = as_count(nodes, "nodes", 2)
    if not (isinstance(mean_degree, numbers.Real) and 0 <= float(mean_degree) <= nodes - 1):
        raise InputError(f"mean_degree must be from 0 to {nodes - 1}, but it is {brief(mean_degree)}.")
    generator, pairs = np.random.default_rng(as_count(seed, "seed", 0)), math.comb(nodes, 2)
    edges = generator.binomial(pairs, mean_degree / (nodes - 1))
    chosen = generator.choice(pairs, edges, replace=False, shuffle=False)
    # With the nodes on a ring, each pair is one node and a distance of at most half the way round.
    distance, node = np.divmod(chosen, nodes)
    return _simple_graph(node, (node + distance + 1) % nodes, nodes)


def scale_free_graph(
    nodes: int, exponent: float = 2.5, *, min_degree: int = 2, max_degree: int | None = None, seed: int = 0
) -> "csr_array":
    """A graph in which the probability of degree k is in proportion to `k ** -exponent`.

    It is an erased configuration model: stubs are paired at random, and loops and repeats are removed.

    Args:
        nodes: How many there are.
        exponent: At 3 or less, the epidemic threshold falls toward zero as the graph grows.
        min_degree: The fewest contacts that a node draws.
        max_degree: The largest. The default, the square root of `nodes`, leaves neighbours' degrees
            uncorrelated (Catanzaro, Boguñá and Pastor-Satorras 2005).
        seed: The same seed gives the same graph.

    Returns:
        Its adjacency matrix, as `ensemble` takes it in `graph=`.
    """
    nodes, least = as_count(nodes, "nodes", 2), as_count(min_degree, "min_degree")
    most = max(math.isqrt(nodes), least) if max_degree is None else as_count(max_degree, "max_degree", least)
    if most >= nodes:
        raise InputError(f"Among {nodes} nodes no degree can reach {most}. Lower the degrees, or add nodes.")
    if not (isinstance(exponent, numbers.Real) and 1 < float(exponent) < math.inf):
        raise InputError(f"exponent must be a number above 1, but it is {brief(exponent)}.")
    generator, degrees = np.random.default_rng(as_count(seed, "seed", 0)), np.arange(least, most + 1)
    chances = (degrees / least) ** -float(exponent)
    drawn = generator.choice(degrees, nodes, p=chances / chances.sum())
    ends = generator.permutation(np.repeat(np.arange(nodes), drawn))
    half = len(ends) // 2
    return _simple_graph(ends[:half], ends[half : 2 * half], nodes)


class Graph(NamedTuple):
    """A graph as the engine takes it.

    Attributes:
        edges: The sender and the receiver of each.
        shares: Each edge's weight divided by the largest; `None` if all are equal.
        reach: The number of edges times the largest weight.
        divisor: The mean degree, or 1 where rates are given for each edge.
        placed: The compartment of each node that the caller placed, else `VACANT`.
    """

    edges: Array
    shares: Array | None
    reach: Array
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

        def visit(carry: Any, node: Array) -> tuple[Any, Array]:
            number, left, wanted = carry
            is_free, ticket = node == among, jnp.floor(uniform(key, number) * left)
            drawn, given = is_free & (ticket < wanted), node
            for place, code in list(enumerate(codes))[::-1]:
                given = jnp.where(drawn[place], np.array(code, nodes.dtype), given)
            return (number + 1, left - is_free, wanted - drawn), given

        return lax.scan(visit, (0, (nodes == among).sum(dtype=float), jnp.cumsum(counts)), nodes)[1]

    def begin(self, key: Array) -> SimulationState:
        placed, names = self.options.graph.placed, self.model.compartments
        unplaced = jnp.stack([self.initial[name] - (placed == self.code(name)).sum() for name in names])
        return (
            super().begin(key)._replace(extra=self._assign(placed, VACANT, unplaced, range(len(names)), key))
        )

    def apply_pulse(self, sim: SimulationState, name: str, counts: Array, key: Array) -> SimulationState:
        pulse = self.pulses[name]
        nodes = self._assign(sim.extra, self.code(pulse.source), counts, [self.code(pulse.target)], key)
        return super().apply_pulse(sim, name, counts, key)._replace(extra=nodes)

    def rates(self, since: Array, sim: SimulationState, interval: Interval) -> list[Array]:
        graph, (t, y, p), rates = self.options.graph, self._moment(since, sim.y, interval), list[Array]()
        for name, by in self._proposals():
            flow = self.flows[name]
            there = y[flow.source or ""]
            possible = there > 0
            if by is None or not isinstance(flow, Infection):
                rate = flow._rate(t, y, p) * len(graph.placed)
                rate = rate if flow._per_person else rate / there
            else:
                rate = flow._force(t, y, p, {each: float(each == by) for each in flow.by}) * graph.reach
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
        open_edge = True if graph.shares is None else uniform(fold(key, 1), 0) < graph.shares[edge]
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
