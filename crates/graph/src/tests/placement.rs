//! Balance and cut size of placements.

use meshgrad_base::random::{Purpose, stream};
use rand::seq::SliceRandom;

use super::*;
use crate::place;

fn cut(graph: &Graph, parts: usize) -> usize {
    let part = place(graph, parts);
    graph.edges().filter(|&(a, b)| part[a as usize] != part[b as usize]).count()
}

/// As a file might have it: in no order, and without positions.
fn shuffled(graph: &Graph) -> Graph {
    let mut numbers: Vec<u32> = (0..graph.nodes() as u32).collect();
    numbers.shuffle(&mut stream(1, Purpose::Topology, 0));
    Graph::from_edges(
        graph.nodes(),
        graph.edges().map(|(a, b)| (numbers[a as usize], numbers[b as usize])),
    )
}

#[test]
fn part_sizes_differ_by_at_most_one() {
    for keys in [
        "",
        "kind = 'star'",
        "kind = 'complete'",
        "kind = 'geometric'; nodes = 101",
        "edges = [[0, 1]]; nodes = 7",
        "nodes = 1",
    ] {
        let graph = graph(keys);
        for parts in 1..=35 {
            let mut sizes = vec![0; parts];
            place(&graph, parts).iter().for_each(|&part| sizes[part as usize] += 1);
            assert!(
                sizes.iter().max().unwrap() - sizes.iter().min().unwrap() <= 1,
                "{keys}: {sizes:?}"
            );
        }
    }
}

#[test]
fn rings_and_lattices_fall_into_arcs() {
    for keys in ["kind = 'ring'", "kind = 'lattice'", "kind = 'lattice'; nodes = 1001; degree = 10"]
    {
        for parts in [2, 3, 7, 8] {
            assert!(place(&graph(keys), parts).is_sorted(), "{keys} in {parts}");
        }
    }
    assert_eq!(cut(&shuffled(&graph("kind = 'ring'; nodes = 500")), 5), 5);
}

#[test]
fn planar_graphs_are_cut_along_short_lines() {
    let grid = graph("kind = 'grid'; rows = 40");
    assert_eq!([cut(&grid, 2), cut(&grid, 4), cut(&grid, 16)], [40, 80, 240]);
    assert!(cut(&shuffled(&grid), 4) <= 2 * 80);
    let geometric = graph("kind = 'geometric'; nodes = 4000");
    for graph in [shuffled(&geometric), geometric] {
        assert!(cut(&graph, 4) < graph.edge_count() / 30);
    }
}

#[test]
fn refinement_beats_chance_on_a_random_graph() {
    // A blind halving cuts half of the edges, and the best one about a sixth.
    let graph = graph("nodes = 4000");
    assert!(cut(&graph, 2) < graph.edge_count() / 4);
}
