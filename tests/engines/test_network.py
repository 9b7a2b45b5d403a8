"""The network engine and its graphs."""

import numpy as np
import pandas as pd
import pytest
from engines.cases import DAYS, alike, follows, mean_is, sir, sir_final_sizes
from scipy import sparse, stats

import jaxepi as je
from jaxepi._running.ensemble.graphs import read_graph

COMPLETE = je.random_graph(30, 29)


def test_a_complete_graph_agrees_with_the_well_mixed_engine():
    # Each edge transmits at beta / 29, and each pair of the well-mixed model at beta / 30.
    network = sir("network", 1.0 * 29 / 30, 0.5, 1, None, 6000, graph=COMPLETE)
    assert follows(network.final_size(), sir_final_sizes(2.0, 1, 30))
    mixed = sir("exact", 1.0, 0.5, 1, 30, seed=1)
    assert all(alike(network["I"][:, day], mixed["I"][:, day]) for day in (1, 3, 6, 12))


def test_rates_may_be_given_for_each_edge():
    by_edge = sir("network", 1 / 29, 0.5, 1, None, 500, graph=COMPLETE, per_edge=True)
    np.testing.assert_array_equal(by_edge["I"], sir("network", 1.0, 0.5, 1, None, 500, graph=COMPLETE)["I"])


def test_infection_follows_edges_and_their_weights():
    path = [("a", "b", 3.0), ("b", "c", 1.0), ("c", "d", 0.5), ("x", "y", 1.0)]
    runs = sir("network", 1.0, 1.0, ["a"], None, 6000, graph=path, per_edge=True)
    reached = np.cumprod([1, 3 / 4, 1 / 2, 1 / 3, 0])
    assert follows(runs.final_size(), [0, *-np.diff(reached)])
    # From a node at random, the pair apart is hit a third of the time.
    anywhere = sir("network", 4.0, 1e-9, 1, None, 400, graph=path, per_edge=True)
    assert follows(anywhere.final_size(), [0, 0, 1 / 3, 0, 2 / 3])


def test_a_random_graph_gives_the_final_size_of_percolation():
    runs = sir("network", 1.0, 1.0, 30, None, 64, graph=je.random_graph(3000, 5), per_edge=True)
    share = 1.0
    for _ in range(200):
        share = 1 - 0.99 * np.exp(-5 * 0.5 * share)
    assert runs.final_size().mean() / 3000 == pytest.approx(share, abs=0.015)


def test_stages_several_sources_and_deaths_follow_the_well_mixed_chain():
    model = je.Model(
        "two sources",
        ["S", "E", "I"],
        {"beta": 0.03},
        {
            "infection": je.Infection(
                "S", "E", {"E": 0.01, "I": "beta"}, scale=lambda t, y, p: 2 / (1 + t / 5), mass_action=True
            ),
            "onset": je.Flow("E", "I", 0.5),
            "death": je.Flow("I", None, 0.3),
        },
    )
    given = {"initial": {"E": 2}, "days": 12, "runs": 3000, "outputs": {"dead": je.total("death")}}
    network, mixed = je.ensemble(model, graph=COMPLETE, **given), je.ensemble(model, population=30, **given)
    assert alike(network["dead"], mixed["dead"]) and mixed["dead"].mean() > 10


def test_every_form_of_a_graph_reads_alike():
    nx = pytest.importorskip("networkx")
    graph = nx.gnm_random_graph(12, 30, seed=1)
    edges = list(graph.edges)
    expected, weights, _ = read_graph(nx.to_scipy_sparse_array(graph))
    forms = [
        graph,
        graph.edges,
        np.array(edges),
        pd.DataFrame(edges),
        [*edges, *(edge[::-1] for edge in edges), (3, 3)],
        sparse.coo_matrix(nx.to_numpy_array(graph)),
    ]
    for form in forms:
        np.testing.assert_equal(read_graph(form)[:2], (expected, weights))
    assert len(expected) == 60
    one_way, _, labels = read_graph(nx.DiGraph([("u", "v")]))
    assert (one_way.tolist(), labels) == ([[0, 1]], ["u", "v"])


def test_a_random_graph_joins_every_pair_with_one_chance():
    for nodes in (5, 6):
        graphs = np.stack([je.random_graph(nodes, 2, seed=seed).toarray() for seed in range(400)])
        assert mean_is(graphs, 2 / (nodes - 1) * (1 - np.eye(nodes)))
    degrees = je.random_graph(50_000, 6).sum(axis=0)
    assert follows(degrees, stats.binom.pmf(range(100), 49_999, 6 / 49_999))


def test_a_scale_free_graph_has_its_degrees():
    graph = je.scale_free_graph(100_000, 2.5, min_degree=3)
    chances = np.arange(317.0).clip(1) ** -2.5 * (np.arange(317) >= 3)
    degrees = graph.sum(axis=0)
    assert (graph != graph.T).nnz == 0 and not graph.diagonal().any() and graph.max() == 1
    assert follows(degrees.clip(3), chances / chances.sum())


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"graph": sparse.csr_array(np.triu(np.ones((4, 4))))}, "not symmetric"),
        ({"graph": sparse.csr_array(np.ones((4, 3)))}, "square"),
        ({"graph": np.ones((5, 5))}, "Wrap a dense matrix"),
        ({"graph": {(0, 1): 0.5}}, "graph must be a list"),
        ({"graph": []}, "empty"),
        ({"graph": 7}, "graph must be a list"),
        ({"graph": [(0, 1, -1)]}, "not negative"),
        ({"graph": [(0, 1), (1, None)]}, "Edge 1 of the graph has a blank"),
        ({"graph": [(0, 1, 1), (1, 0, 2)]}, "different weights"),
        ({"graph": COMPLETE, "population": 40}, "30 nodes"),
        ({"graph": COMPLETE, "initial": {"I": [30]}}, "not a node"),
        ({"graph": COMPLETE, "initial": {"I": [1], "R": [1]}}, "twice"),
        ({"graph": COMPLETE, "initial": {"I": 31}}, "more than the population"),
        ({"graph": COMPLETE, "engine": "exact"}, "for the network engine"),
        ({"engine": "network"}, "needs graph="),
    ],
)
def test_a_graph_that_cannot_be_used_is_explained(arguments, words):
    with pytest.raises(je.InputError, match=words):
        je.ensemble(je.models.sir, **{"initial": {"I": 1}, "days": DAYS} | arguments)


def test_births_are_refused_on_a_graph():
    with pytest.raises(je.InputError, match="no nodes for them"):
        je.ensemble(je.models.sis, graph=COMPLETE, initial={"I": 1}, days=5)
