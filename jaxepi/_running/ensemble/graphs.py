"""Contact graphs, fixed or changing: how they are given or made, and what the engines take of them."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi._engines.stochastic.network import Graph
from jaxepi._engines.stochastic.partnerships import Pairing, balanced_stubs
from jaxepi._engines.stochastic.process import VACANT
from jaxepi._errors import InputError, unknown_name
from jaxepi._model.flows import Infection
from jaxepi._model.infected import infected_part
from jaxepi._model.inputs.labels import in_strata_order, per_stratum
from jaxepi._model.inputs.resolving import initial_compartment
from jaxepi._model.inputs.state import initial_state
from jaxepi._model.model import Model
from jaxepi._model.numbers import Plain, as_count, brief
from jaxepi._model.parameter import require_within
from jaxepi._running.fitted import Given
from jaxepi._running.setting import Setting

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_WEIGHT = (0, math.inf), "The weight of an edge"
_FORMS = "a list of (node, node) or (node, node, weight), a SciPy sparse matrix, or a NetworkX graph"
# Without a limit, people get enough slots that less than this fraction of them ever lacks one.
_CROWDED = 1e-7
_MAX_SLOTS = 512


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
    if not (isinstance(mean_degree, Real) and 0 <= float(mean_degree) <= nodes - 1):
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
    if not (isinstance(exponent, Real) and 1 < float(exponent) < math.inf):
        raise InputError(f"exponent must be a number above 1, but it is {brief(exponent)}.")
    generator, degrees = np.random.default_rng(as_count(seed, "seed", 0)), np.arange(least, most + 1)
    weights = (degrees / least) ** -float(exponent)
    drawn = generator.choice(degrees, nodes, p=weights / weights.sum())
    stubs = generator.permutation(np.repeat(np.arange(nodes), drawn))
    half = len(stubs) // 2
    return _simple_graph(stubs[:half], stubs[half : 2 * half], nodes)


@dataclass(frozen=True, eq=False, repr=False)
class Partnerships(Plain):
    """A network that changes, for `graph=` of `ensemble`. Each run begins with its own, in the steady state.

    Args:
        mean_degree: A person's partners at one time, on average: a number, or one for each stratum.
            Divided by `duration`, it is the rate of new partners.
        duration: The mean days that a partnership lasts; `math.inf` for ever.
        most: The most partners at once; 1 is strict monogamy. The mean stays `mean_degree`.
        between: An axis of strata, such as `"sex"`, along which partners always differ.
        mixing: A matrix over all strata, whose rows say how each shares its partners among the others, as
            `assortative_mixing` and `two_sex_mixing` give it. By default it is proportionate.

    Examples:
        >>> import jaxepi as je
        >>> couples = je.Partnerships(0.8, duration=100, most=1)
        >>> town = {"initial": {"I": 20}, "population": 200, "days": 50}
        >>> je.ensemble(je.models.sis, graph=couples, runs=4, **town)["I"].shape
        (4, 51)
    """

    mean_degree: object
    _: KW_ONLY
    duration: float
    most: int | None = None
    between: str | None = None
    mixing: object = None

    def __post_init__(self) -> None:
        if isinstance(self.duration, bool) or not (isinstance(self.duration, Real) and self.duration > 0):
            raise InputError(f"duration must be a number of days above 0, but it is {brief(self.duration)}.")
        if self.most is not None:
            as_count(self.most, "most")


def on_graph(call: Given, given: object, per_edge: bool) -> tuple[Graph | Partnerships, Given]:
    """The engine's graph, and the call with its population and with lists of nodes turned into counts."""
    model, initial, population = call.model, call.initial, call.population
    declared = [name for name, flow in model.flows.items() if isinstance(flow, Infection)]
    hidden = [f"flow {name!r}" for name in infected_part(model).transmissions if name not in declared]
    if hidden or not declared:
        which = hidden[0] if hidden else "transmission"
        raise InputError(
            f"On a graph the engine must know who infects whom. Declare {which} as an Infection."
        )
    if isinstance(given, Partnerships):
        return given, call
    if model.strata:
        raise InputError("A fixed graph takes no strata. For strata, use Partnerships as the graph.")
    edges, weights, labels = read_graph(given)
    size = len(labels) if population is None else as_count(population, "On a graph, the population")
    # An edge list cannot show the people who have no contacts.
    is_list = not (hasattr(given, "tocoo") or hasattr(given, "adj"))
    if size < len(labels) or (size > len(labels) and not is_list):
        raise InputError(
            f"The graph has {len(labels):,} nodes, but the population is {size:,}. Leave it out."
        )
    placed = np.full(size, VACANT, np.int8 if len(model.compartments) < 128 else np.int32)
    if isinstance(initial, Mapping):
        initial = {name: _locate(model, name, value, labels, placed) for name, value in initial.items()}
    heaviest = weights.max(initial=0)
    graph = Graph(
        edges if len(edges) else np.zeros((1, 2), np.int32),
        None if (weights == heaviest).all() else weights / heaviest,
        np.array(len(weights) * heaviest, float),
        np.array(1 if per_edge or not len(weights) else weights.sum() / size, float),
        placed,
    )
    return graph, call._replace(initial=initial, population=size)


def _locate(model: Model, name: str, value: Any, labels: Sequence[Hashable], placed: np.ndarray) -> object:
    """Mark the nodes that `value` lists, and return their number. A plain number passes through."""
    if not isinstance(value, list | tuple | set | range) and not np.ndim(value):
        return value
    numbers = {label: number for number, label in enumerate(labels)}
    for node in value:
        if node not in numbers:
            raise InputError(f"The initial {name} lists {node!r}, which is not a node of the graph.")
        if placed[numbers[node]] != VACANT:
            raise InputError(f"The initial state lists node {node!r} twice. Keep one.")
        placed[numbers[node]] = model.compartments.index(initial_compartment(model, name))
    return len(value)


def read_graph(graph: Any) -> tuple[np.ndarray, np.ndarray, Sequence[Hashable]]:
    """Each edge's sender and receiver, once for each way in which it transmits; its weight; the nodes."""
    from scipy import sparse

    labels: Sequence[Hashable]
    if sparse.issparse(graph):
        matrix, labels = sparse.csr_array(graph, dtype=float), range(graph.shape[0])
    elif hasattr(graph, "is_directed") and hasattr(graph, "adj"):
        import networkx as nx

        labels = list(graph)
        matrix = nx.to_scipy_sparse_array(graph, dtype=float) if labels else sparse.csr_array((0, 0))
    else:
        matrix, labels = _from_edge_list(graph)
    require_within(matrix.data, *_WEIGHT)
    if not len(labels):
        raise InputError("The graph has no nodes.")
    if matrix.shape != (len(labels),) * 2:
        raise InputError(f"A graph's matrix must be square, but it has shape {matrix.shape}.")
    if sparse.issparse(graph) and (matrix != matrix.T).nnz:
        raise InputError(
            "The graph's matrix is not symmetric. If it holds each edge once, pass matrix + matrix.T. "
            "For contacts that transmit one way, pass a networkx.DiGraph."
        )
    matrix = matrix.sorted_indices().tocoo()
    transmits = (matrix.row != matrix.col) & (matrix.data > 0)
    return np.stack([matrix.row, matrix.col], 1, dtype=np.int32)[transmits], matrix.data[transmits], labels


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
    for blank in np.flatnonzero(ends < 0):
        raise InputError(f"Edge {blank // 2} of the graph has a blank for a node. Fill or drop it.")
    low, high = np.sort(ends.reshape(-1, 2), axis=1).T
    # Lists often give an edge in both directions. That is still one contact.
    _, first, same = np.unique(low * len(labels) + high, return_index=True, return_inverse=True)
    for clash in np.flatnonzero(weights != weights[first][same]):
        a, b = labels[low[clash]], labels[high[clash]]
        raise InputError(f"The edge between {a} and {b} is listed with different weights. List it once.")
    half = sparse.csr_array((weights[first], (low[first], high[first])), shape=(len(labels),) * 2)
    return half + half.T, labels


def require_suits_network(setting: Setting, graph: Graph | Partnerships) -> None:
    model, rules = setting.model, setting.inputs.rules
    watched = (name for each in model._triggers.values() for name in each.watched if name != "N")
    lacking = {
        "a condition on a flow": any(map(model._is_flow, watched)),
        "an Infection with per=": any(getattr(flow, "per", None) for flow in model.flows.values()),
        "doses in order or up to an uptake": bool(model._queues),
        "an endemic start": rules is not None and rules.endemic,
        **{f"{x!r}, which changes strata at an instant": model.flows[x]._route for x in model._pulses},
    }
    for what in filter(lacking.__getitem__, lacking):
        raise InputError(f"The network engine cannot run {what}. Leave it out, or use engine='exact'.")
    for name, flow in model.flows.items():
        is_pooled = len(getattr(flow, "pooled", ())) >= len(model.strata)
        if isinstance(flow, Infection) and (len(getattr(flow, "mixers", ())) or not is_pooled):
            raise InputError(
                f"Flow {name!r} has a mixing of its own, but here the partnerships say who meets whom. "
                "Stratify without mixing=, and give that to Partnerships."
            )
    placed = graph.placed if isinstance(graph, Graph) else ()
    for address in setting.addresses:
        if address.part == "population":
            raise InputError("On a graph the population cannot vary within one call. Make a call for each.")
        if address.part == "initial" and model.compartments.index(address.key) in placed:
            raise InputError(f"The initial {address.key} lists nodes, so {address.name!r} cannot vary.")


def make_pairing(declared: Partnerships, setting: Setting, per_edge: bool, capacity: int) -> Pairing:
    """`capacity` is the most people that a run may hold."""
    from scipy import stats

    model = setting.model
    degrees = np.asarray(per_stratum(model, declared.mean_degree, "mean_degree", None))
    require_within(degrees, (0, math.inf), "mean_degree")
    if degrees.shape not in ((), model._shape) and degrees.ndim != len(model._shape):
        raise InputError(
            f"mean_degree must be one number, or one for each stratum with shape {model._shape}."
        )
    degrees = np.broadcast_to(degrees, model._shape).ravel()
    if declared.most is not None and degrees.max() > 0.99 * declared.most:
        raise InputError(
            f"With most={declared.most}, mean_degree must be {0.99 * declared.most:g} or less, since people "
            "need time to find a partner."
        )
    sizes, affinity = np.ravel(sum(initial_state(model, setting.inputs).values())), _affinity(declared, model)
    balanced = _balanced_degrees(declared, degrees, sizes, affinity)
    slots = stats.poisson.isf(_CROWDED, np.maximum(degrees, balanced) + 1e-9) + 1
    slots = np.minimum(slots, declared.most or np.inf)
    if slots.max() > _MAX_SLOTS:
        raise InputError(f"mean_degree={degrees.max():g} is too many partners at once. Use engine='exact'.")
    if any(flow._route for flow in model.flows.values()):
        slots[:] = slots.max()  # people keep their partners as they change stratum
    return Pairing(
        degrees,
        np.array(1 / declared.duration),
        np.array([*map(_free_fraction, balanced, slots)]),
        slots,
        affinity,
        np.array(declared.mixing is None),
        np.array(1 if per_edge or not degrees @ sizes else degrees @ sizes / sizes.sum(), float),
        np.zeros((capacity, int(slots.max()), 0)),
    )


def _balanced_degrees(
    declared: Partnerships, degrees: np.ndarray, sizes: np.ndarray, affinity: np.ndarray
) -> np.ndarray:
    """The mean partners in each stratum at the start, after balancing each pair of strata."""
    if degrees.any() and not (affinity * affinity.T * np.outer(degrees, degrees)).any():
        raise InputError(
            "No two strata choose each other, so no partnership can form. Check between and mixing."
        )
    pairs = np.asarray(balanced_stubs(degrees * sizes, affinity, np.array(declared.mixing is None)))
    balanced = np.where(pairs.any(1), pairs.sum(1) / np.maximum(sizes, 1), degrees)
    if declared.most is not None and balanced.max() > (0.99 + 1e-6) * declared.most:
        raise InputError(
            "The strata seek unequal numbers of partnerships with each other. Meeting halfway gives one of "
            f"them {balanced.max():.3g} partners each, too many for most={declared.most}. Give each stratum "
            "its own mean_degree, lower in the larger ones."
        )
    return balanced


def _free_fraction(mean: float, most: float) -> float:
    """The fraction with a free slot. In the steady state, degrees are Poisson truncated at `most`."""
    from scipy import optimize, special

    degrees = np.arange(most + 1)

    def pmf(log: float) -> np.ndarray:
        return special.softmax(degrees * log - special.gammaln(degrees + 1))

    if not mean:
        return 1.0
    return 1 - pmf(optimize.brentq(lambda log: pmf(log) @ degrees - mean, -50, 20))[-1]


def _affinity(declared: Partnerships, model: Model) -> np.ndarray:
    count = math.prod(model._shape)
    affinity = np.ones((count, count))
    if declared.mixing is not None:
        affinity = in_strata_order(
            model, declared.mixing, "mixing", shaped="_".join([*model.strata, "mixing"])
        )
        if affinity.shape != (count, count):
            raise InputError(f"mixing must have a row and a column for each of the {count} strata.")
        require_within(affinity, (0, math.inf), "mixing")
    if declared.between is not None:
        if declared.between not in model.strata:
            raise unknown_name("axis of strata", declared.between, model.strata, "between=")
        labels = np.indices(model._shape)[list(model.strata).index(declared.between)].ravel()
        affinity = affinity * (labels[:, None] != labels)
    return affinity
