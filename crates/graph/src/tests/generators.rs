//! Generated and written graphs, their settings, and rewiring.

use meshgrad_base::random::{Purpose, stream};
use rand::RngExt;

use super::*;
use crate::geometric::pairs_within;
use crate::{random, rewire, shapes};
use meshgrad_base::ErrorKind;

const KINDS: [&str; 14] = [
    "regular",
    "lattice",
    "ring",
    "line",
    "star",
    "complete",
    "grid",
    "torus",
    "hypercube",
    "tree",
    "erdos-renyi",
    "small-world",
    "scale-free",
    "geometric",
];

#[test]
fn the_default_is_a_seeded_random_4_regular_graph_on_30_nodes() {
    let default = built("");
    assert_eq!(degrees(&default.graph), [4; 30]);
    assert!(default.notes.is_empty());
    assert_eq!(default.graph, graph(""));
    assert_ne!(default.graph, build(&config(""), 2).unwrap().graph);
}

#[test]
fn every_kind_is_connected_at_every_size() {
    for kind in KINDS {
        for nodes in
            (1..=17usize).chain([256, 1009]).filter(|n| kind != "hypercube" || n.is_power_of_two())
        {
            let graph = graph(&format!("kind = '{kind}'; nodes = {nodes}"));
            assert_eq!((graph.nodes(), graph.components().count), (nodes, 1), "{kind}");
        }
        assert_eq!(graph(&format!("kind = '{kind}'; nodes = 1; degree = 4")).nodes(), 1);
    }
}

#[test]
fn every_possible_degree_is_met_on_a_connected_graph() {
    for nodes in (3..=12).chain([30, 31]) {
        for degree in (2..nodes).filter(|degree| nodes * degree % 2 == 0) {
            for (kind, seed) in (0..10).map(|seed| ("regular", seed)).chain([("lattice", 0)]) {
                let keys = format!("kind = '{kind}'; nodes = {nodes}; degree = {degree}");
                let graph = build(&config(&keys), seed).unwrap().graph;
                assert_eq!(degrees(&graph), vec![degree; nodes], "{keys}, seed {seed}");
                assert_eq!(graph.components().count, 1, "{keys}, seed {seed}");
            }
            for kind in ["small_world", "scale_free", "erdos_renyi", "geometric"] {
                let keys = format!(
                    "kind = '{kind}'; nodes = {nodes}; degree = {degree}; rewire_probability = 1.0"
                );
                assert_eq!(graph(&keys).components().count, 1, "{keys}");
            }
        }
    }
    assert_eq!(graph("nodes = 20000; degree = 2").components().count, 1);
}

#[test]
fn fixed_shapes_have_their_known_edges() {
    for (keys, edges, first) in [
        ("kind = 'ring'; nodes = 2", 1, &[1][..]),
        ("kind = 'ring'; nodes = 10", 10, &[1, 9]),
        ("kind = 'line'; nodes = 10", 9, &[1]),
        ("kind = 'star'; nodes = 4", 3, &[1, 2, 3]),
        ("kind = 'complete'; nodes = 5", 10, &[1, 2, 3, 4]),
        ("kind = 'lattice'; nodes = 10; degree = 5", 25, &[1, 2, 5, 8, 9]),
        ("kind = 'grid'", 49, &[1, 6]),
        ("kind = 'grid'; nodes = 7", 8, &[1, 3]),
        ("kind = 'grid'; nodes = 30; rows = 3", 47, &[1, 10]),
        ("kind = 'torus'; rows = 3; columns = 4", 24, &[1, 3, 4, 8]),
        ("kind = 'hypercube'", 80, &[1, 2, 4, 8, 16]),
        ("kind = 'tree'; nodes = 13; children = 3", 12, &[1, 2, 3]),
        ("kind = 'erdos_renyi'; nodes = 4; probability = 1.0", 6, &[1, 2, 3]),
    ] {
        let graph = graph(keys);
        assert_eq!((graph.edge_count(), graph.neighbors(0)), (edges, first), "{keys}");
    }
}

#[test]
fn random_kinds_have_their_mean_degree_and_their_character() {
    let of = |kind| {
        graph(&format!("kind = '{kind}'; nodes = 5000; degree = 9; rewire_probability = 0.2"))
    };
    for kind in ["erdos_renyi", "small_world", "scale_free", "geometric"] {
        assert!(of(kind).edge_count().abs_diff(22_500) < 600, "{kind}");
    }
    let hub = |kind| degrees(&of(kind)).into_iter().max().unwrap();
    assert!(hub("scale_free") > 100 && hub("erdos_renyi") < 30);
    let lattice = of("lattice");
    let moved =
        of("small_world").edges().filter(|(a, b)| !lattice.neighbors(*a).contains(b)).count();
    assert!(moved.abs_diff(4500) < 250, "{moved}");
}

#[test]
fn erdos_renyi_gives_every_pair_the_same_chance() {
    let mut rng = stream(1, Purpose::Topology, 0);
    let draws: Vec<_> = (0..4000).map(|_| random::erdos_renyi(5, 0.3, &mut rng)).collect();
    for (a, b) in shapes::pairs(5) {
        let count = draws.iter().filter(|graph| graph.neighbors(a).contains(&b)).count();
        assert!(count.abs_diff(1200) < 120, "{a}-{b}: {count}");
    }
}

#[test]
fn a_sparse_random_graph_is_mended_with_a_note() {
    for keys in ["kind = 'erdos_renyi'; probability = 0.0", "kind = 'geometric'; radius = 1e-300"] {
        let built = built(keys);
        assert_eq!(built.graph.components().count, 1);
        assert_eq!(built.notes, ["added 29 edges to connect the random graph"]);
    }
}

#[test]
fn the_cell_search_finds_the_same_pairs_as_trying_all() {
    let mut rng = stream(1, Purpose::Topology, 0);
    let points: Vec<[f64; 3]> =
        (0..300).map(|_| [1.0, 5.0, 9.0].map(|side| rng.random_range(-side..side))).collect();
    for radius in [0.3, 2.0, 50.0] {
        let near = |&(a, b): &(u32, u32)| {
            points[a as usize]
                .iter()
                .zip(points[b as usize])
                .map(|(a, b)| (a - b).powi(2))
                .sum::<f64>()
                <= radius * radius
        };
        let found = pairs_within(&points, radius).unwrap();
        assert_eq!(found.len(), shapes::pairs(300).filter(near).count());
        assert!(Graph::from_edges(300, found).edges().eq(shapes::pairs(300).filter(near)));
    }
}

#[test]
fn impossible_settings_are_refused_with_cause_and_remedy() {
    for (keys, expected) in [
        ("nodes = 5; degree = 3", "use degree 2 or 4, or an even number of nodes"),
        ("nodes = 10; degree = 10", "at most 9"),
        ("degree = 1", "at least 2"),
        ("nodes = 0", "`topology.nodes` is 0"),
        ("nodes = 9223372036854775807; kind = 'ring'", "the limit is 10000000"),
        ("nodes = 1000000; kind = 'complete'", "499999500000 edges"),
        ("nodes = 1000000; kind = 'geometric'; radius = 0.5", "sparser"),
        ("nodes = 1000000; kind = 'erdos_renyi'; probability = 0.5", "sparser"),
        ("nodes = 30; kind = 'hypercube'", "use 16 or 32"),
        ("nodes = 30; kind = 'grid'; rows = 4", "does not divide"),
        ("nodes = 30; kind = 'torus'; rows = 4; columns = 4", "not 4 rows of 4 columns"),
        ("probability = nan", "from 0 to 1"),
        ("radius = -1.0", "above 0"),
        ("kind = 'file'", "`topology.path` is missing"),
        ("edges = []", "missing or empty"),
        ("edges = [[0, 1]]; path = 'g'", "both given"),
        ("edges = [[0, 7]]; nodes = 3", "does not fit"),
    ] {
        let error = build(&config(keys), 1).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Config);
        assert!(error.to_string().contains(expected), "{keys}: {error}");
    }
    for edges in ["edges = [[0, 1, 2]]", "edges = [[0]]", "edges = [[0, -1]]"] {
        assert!(toml::from_str::<TopologyConfig>(edges).is_err(), "{edges}");
    }
}

#[test]
fn keys_of_other_kinds_are_noted() {
    let notes = built("kind = 'ring'; degree = 3; radius = 0.1").notes;
    assert_eq!(
        notes,
        ["ignored `topology.degree`, `topology.radius`, which this \"ring\" graph does not use"]
    );
}

#[test]
fn a_resolved_config_gives_the_same_graph_and_notes() {
    for keys in KINDS
        .map(|kind| format!("kind = '{kind}'"))
        .into_iter()
        .chain(["edges = [[0, 'a']]".into()])
    {
        let again = built(&toml::to_string(&config(&keys).resolved()).unwrap());
        assert_eq!((again.graph, again.notes), (graph(&keys), built(&keys).notes));
    }
}

#[test]
fn written_edges_keep_their_names() {
    let named = built("edges = [['b', 'a'], ['a', 'b'], ['a', 7], [7, 7]]");
    assert_eq!(named.graph.names().unwrap(), ["b", "a", "7"]);
    assert_eq!(named.notes, ["dropped 1 self-loop", "merged 1 edge listed in both directions"]);
    assert_eq!(graph("edges = [[2, 1], [1, 0]]"), graph("kind = 'line'; nodes = 3"));
    assert_eq!(graph("edges = []; nodes = 1").nodes(), 1);
}

#[test]
fn a_disconnected_graph_is_refused_or_cut_down() {
    let keys = "edges = [[0, 1], [2, 3], [3, 4]]; nodes = 6";
    let error = graph(keys).require_connected().unwrap_err().to_string();
    assert!(error.contains("3 components") && error.contains("largest_component"), "{error}");
    let kept = graph(&format!("{keys}; largest_component = true"));
    assert_eq!(kept.names().unwrap(), ["2", "3", "4"]);
    assert!(kept.edges().eq([(0, 1), (1, 2)]) && kept.require_connected().is_ok());
}

#[test]
fn a_stored_graph_comes_back_unless_it_is_damaged() {
    for graph in [graph("kind = 'geometric'"), graph("edges = [['a', 'b']]")] {
        assert_eq!(
            postcard::from_bytes::<Graph>(&postcard::to_stdvec(&graph).unwrap()).unwrap(),
            graph
        );
    }
    assert!(serde_json::from_str::<Graph>(r#"{"nodes": 2, "edges": [[0, 2]]}"#).is_err());
}

#[test]
fn rewiring_keeps_degrees_and_adds_no_component() {
    let mut rng = stream(1, Purpose::Membership, 0);
    let split = "edges = [[0, 1], [1, 2], [2, 0], [3, 4], [5, 6], [6, 7]]; nodes = 9".to_owned();
    for keys in
        KINDS.map(|kind| format!("kind = '{kind}'")).into_iter().chain([split, "nodes = 1".into()])
    {
        let mut before = graph(&keys);
        for fraction in [0.0, 0.1, 0.5, 1.0].repeat(10) {
            let after = rewire(&before, fraction, &mut rng);
            assert_eq!(degrees(&after), degrees(&before), "{keys}");
            assert!(after.components().count <= before.components().count, "{keys}");
            before = after;
        }
    }
}

#[test]
fn rewiring_moves_the_asked_share_of_edges() {
    for keys in ["nodes = 1000", "kind = 'ring'; nodes = 2000"] {
        let before = graph(keys);
        let after = rewire(&before, 0.2, &mut stream(1, Purpose::Membership, 0));
        let moved = after.edges().filter(|(a, b)| !before.neighbors(*a).contains(b)).count();
        assert!(moved.abs_diff(400) < 25, "{keys}: {moved}");
    }
}
