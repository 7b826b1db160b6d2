//! Every format gives back the graph that was written, and survives damage.

use meshgrad_graph::Graph;
use proptest::collection::{btree_set, vec};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use quick_xml::escape::escape;
use serde_json::json;

use super::*;

const FORMATS: [&str; 14] = [
    "edge_list",
    "adjacency_list",
    "adjacency_matrix",
    "graphml",
    "gml",
    "matrix_market",
    "positions",
    "multiline_adjacency_list",
    "edge_index",
    "dot",
    "pajek",
    "gexf",
    "node_link",
    "sndlib",
];

/// A path through awkwardly named nodes, plus random edges.
fn graphs() -> impl Strategy<Value = Graph> {
    let names = btree_set("[A-Zé]['\"<&#,; \\[({k-m]{0,5}[0-9q]", 3..12);
    (names, vec(any::<(Index, Index)>(), 0..30)).prop_map(|(names, pairs)| {
        let nodes = names.len();
        let random = pairs.iter().map(|(a, b)| (a.index(nodes) as u32, b.index(nodes) as u32));
        let edges = (1..nodes as u32).map(|node| (node - 1, node)).chain(random);
        Graph::from_edges(nodes, edges).with_names(names.into_iter().collect())
    })
}

fn write(graph: &Graph, format: &str, separator: &str) -> String {
    let name = |node: u32| format!("\"{}\"", graph.name(node).replace('"', "\"\""));
    let json = |node: u32| json!(graph.name(node));
    let label = |node: u32| escape(graph.name(node)).into_owned();
    let each_node = |line: &dyn Fn(u32) -> String| {
        (0..graph.nodes() as u32).map(|n| line(n) + "\n").collect::<String>()
    };
    let each_edge = |line: &dyn Fn(u32, u32) -> String| {
        graph.edges().map(|(a, b)| line(a, b) + "\n").collect::<String>()
    };
    let across = |cell: &dyn Fn(u32) -> String| {
        (0..graph.nodes() as u32).map(|n| separator.to_owned() + &cell(n)).collect::<String>()
    };
    match format {
        "edge_list" => each_edge(&|a, b| [name(a), name(b)].join(separator)),
        "adjacency_list" => each_node(&|a| {
            [a].iter()
                .chain(graph.neighbors(a))
                .map(|&node| name(node))
                .collect::<Vec<_>>()
                .join(separator)
        }),
        "adjacency_matrix" => format!(
            "node{}\n{}",
            across(&name),
            each_node(
                &|a| name(a) + &across(&|b| u8::from(graph.neighbors(a).contains(&b)).to_string())
            )
        ),
        "graphml" => format!(
            "<graphml><graph>\n{}{}</graph></graphml>",
            each_node(&|a| format!("<node id='n{a}'><data key='label'>{}</data></node>", label(a))),
            each_edge(&|a, b| format!("<edge source='n{a}' target='n{b}'/>"))
        ),
        "gml" => format!(
            "graph [\n{}{}]",
            each_node(&|a| format!("node [ id {a} label \"{}\" ]", label(a))),
            each_edge(&|a, b| format!("edge [ source {a} target {b} ]"))
        ),
        "matrix_market" => format!(
            "%%MatrixMarket matrix coordinate pattern symmetric\n{0} {0} {1}\n{2}",
            graph.nodes(),
            graph.edge_count(),
            each_edge(&|a, b| format!("{} {}", b + 1, a + 1))
        ),
        "multiline_adjacency_list" => each_node(&|a| {
            let rows = graph.neighbors(a).iter().map(|&b| format!("\n{}{separator}{{}}", name(b)));
            format!("{}{separator}{}{}", name(a), graph.degree(a), rows.collect::<String>())
        }),
        "edge_index" => {
            let both_ways = graph.edges().flat_map(|(a, b)| [[a, b], [b, a]]);
            let row = |end: usize| both_ways.clone().map(move |ends| (ends[end] + 1).to_string());
            [0, 1].map(|end| row(end).collect::<Vec<_>>().join(separator)).join("\n")
        }
        "dot" => {
            format!("graph {{\n{}}}", each_edge(&|a, b| format!("{} -- {};", json(a), json(b))))
        }
        "pajek" => format!(
            "*Vertices {}\n{}*Edges\n{}",
            graph.nodes(),
            each_node(&|a| format!("{} \"{}\"", a + 1, label(a))),
            each_edge(&|a, b| format!("{} {}", a + 1, b + 1))
        ),
        "gexf" => format!(
            "<gexf><graph><nodes>\n{}</nodes><edges>{}</edges></graph></gexf>",
            each_node(&|a| format!("<node id='{a}' label='{}'/>", label(a))),
            each_edge(&|a, b| format!("<edge source='{a}' target='{b}'/>"))
        ),
        "node_link" => {
            let name = |node| graph.name(node);
            let nodes = (0..graph.nodes() as u32).map(|a| json!({ "id": name(a) }));
            let links = graph.edges().map(|(a, b)| json!({ "source": name(a), "target": name(b) }));
            format!(
                "{:#}",
                json!({ "nodes": Vec::from_iter(nodes), "links": Vec::from_iter(links) })
            )
        }
        "sndlib" => format!(
            "?SNDlib native format; type: network\nNODES (\n{})\nLINKS (\n{})",
            each_node(&|a| format!("{} ( 0 0 )", a + 1)),
            each_edge(&|a, b| format!("L ( {} {} ) 0 ( )", a + 1, b + 1))
        ),
        _ => each_node(&|a| [name(a), format!("{a}.5"), "-2e1".into()].join(separator)),
    }
}

/// No format has to be named.
fn settings(format: &str) -> TopologyConfig {
    config(if format == "positions" { "radius = 1.0" } else { "" })
}

fn named_edges(graph: &Graph) -> Vec<[String; 2]> {
    let both_ways = graph.edges().flat_map(|(a, b)| [[a, b], [b, a]]);
    let mut edges: Vec<_> =
        both_ways.map(|ends| ends.map(|node| graph.name(node).into_owned())).collect();
    edges.sort();
    edges
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_written_graph_is_read_back(graph in graphs(), separator in select(&[" ", "\t", ",", ", ", ";", "|"][..])) {
        for format in FORMATS {
            let text = write(&graph, format, separator);
            let read = parse(&text, &settings(format)).map_err(|fault| TestCaseError::fail(format!("{fault:?}\n{text}")))?;
            let expected = match format {
                "matrix_market" | "edge_index" | "sndlib" => graph.clone().with_names((1..=graph.nodes()).map(|n| n.to_string()).collect()),
                "positions" => graph.with_edges((1..graph.nodes() as u32).map(|node| (node - 1, node))),
                _ => graph.clone(),
            };
            prop_assert_eq!(named_edges(&read.graph), named_edges(&expected), "{}", text);
        }
    }
}

proptest! {
    // Each case reads every format as every other.
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn damage_gives_a_graph_or_a_fault_within_the_file(
        graph in graphs(),
        separator in select(&[" ", "\t", ","][..]),
        edits in vec((any::<Index>(), 0..40usize, "[\\[\\](){}<>\"'&#%,;:*=/\\\\. \n\t0-9eé\u{a0}-]{0,4}"), 1..5),
    ) {
        let forced = FORMATS.map(|format| config(&format!("format = '{format}'; radius = 1.0")));
        for written in FORMATS {
            let mut text: Vec<char> = write(&graph, written, separator).chars().collect();
            for (at, removed, inserted) in &edits {
                let start = at.index(text.len() + 1);
                text.splice(start..(start + removed).min(text.len()), inserted.chars());
            }
            let text: String = text.into_iter().collect();
            for config in forced.iter().chain([&settings(written)]) {
                match parse(&text, config) {
                    Ok(built) => prop_assert!(built.graph.nodes() > 0),
                    Err(fault) => prop_assert!(fault.line.is_none_or(|line| (1..=text.lines().count()).contains(&line))),
                }
            }
        }
    }
}
