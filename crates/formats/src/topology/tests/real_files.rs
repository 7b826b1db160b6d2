//! Public graph files, found through `MESHGRAD_DATA`.

use meshgrad_graph::Graph;

use super::*;

fn public(name: &str, keys: &str) -> Graph {
    let folder = std::env::var_os("MESHGRAD_DATA").expect("MESHGRAD_DATA names the data folder");
    let path = Some(Path::new(&folder).join("graphs").join(name));
    build(&TopologyConfig { path, ..config(keys) }, 1).unwrap().graph
}

#[test]
#[ignore = "needs MESHGRAD_DATA"]
fn public_graphs_have_their_published_counts() {
    for (name, keys, expected) in [
        ("karate_networkx.edgelist", "", (34, 78, 1)),
        ("karate.mtx", "", (34, 78, 1)),
        ("Geant2012.graphml", "", (40, 61, 1)),
        ("Geant2012.gml", "", (40, 61, 1)),
        ("36_nodes.edges", "", (36, 109, 1)),
        ("p2p-Gnutella08.txt.gz", "", (6301, 20777, 2)),
        ("p2p-Gnutella08.txt.gz", "largest_component = true", (6299, 20776, 1)),
        ("intel_mote_locs.txt", "radius = 6.9", (54, 111, 1)),
    ] {
        let graph = public(name, keys);
        assert_eq!(
            (graph.nodes(), graph.edge_count(), graph.components().count),
            expected,
            "{name}"
        );
    }
}

#[test]
#[ignore = "needs MESHGRAD_DATA"]
fn one_public_graph_in_two_formats_reads_the_same() {
    assert!(public("karate.mtx", "").edges().eq(public("karate_networkx.edgelist", "").edges()));
    let geant = public("Geant2012.gml", "");
    assert_eq!(geant, public("Geant2012.graphml", ""));
    assert_eq!(geant.name(0), "NL");
}
