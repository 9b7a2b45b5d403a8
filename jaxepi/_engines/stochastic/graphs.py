"""Contact graphs: reading the forms in which people have them, and making random ones."""

import math
import numbers
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxepi._errors import InputError
from jaxepi._model.numbers import as_count, brief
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
    return EdgeList(
        matrix.row[real].astype(np.int32), matrix.col[real].astype(np.int32), matrix.data[real], labels
    )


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
    chosen = generator.choice(
        pairs, generator.binomial(pairs, mean_degree / (nodes - 1)), False, shuffle=False
    )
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
