//! DOT, Pajek, GEXF, node-link JSON, SNDlib and NumPy, as their tools write them.

use super::*;

fn positions(text: &str) -> Option<Vec<[f64; 2]>> {
    parse(text, &config("")).unwrap().graph.positions().map(Into::into)
}

#[test]
fn dot_is_read_as_graphviz_reads_it() {
    for (text, expected) in [
        ("// lab\ngraph lab { node [shape=box]; a -- b -- c [color=\"red\"] }", "a-b b-c"),
        (
            "/* { */ STRICT DiGraph \"my graph\"\n{\n# 1 \"x\"\ngraph [rankdir=LR] a->b;b->c }",
            "a-b b-c",
        ),
        ("graph { {a b} -- {c; d} }", "a-c a-d b-c b-d"),
        ("digraph { a, b -> c }", "a-c b-c"),
        ("graph { subgraph s { a { b } } label = x; c -- subgraph s { d } }", "a-c b-c c-d"),
        ("digraph { a:p:ne -> \"b\":\"q\" [label=<<b>x -- y</b>>][w=-.5;z] }", "a-b"),
        ("graph { \"a \\\"1\\\"\" -- \"b\" + \"\\\nc\" -- \"node\" }", "a \"1\"-bc bc-node"),
        ("graph { \"a\\\\\" -- \"http://b\" }", "a\\\\-http://b"),
        ("graph { 10 -- 2; 2--1 -- -3 }", "-3-1 1-2 2-10"),
        ("graph { 10.0.0.1 -- Köln }", "10.0.0.1-Köln"),
        ("graph { 0 [label=\"New\\nYork\"]; 1 [label=\"\\N\"]; 0 -- 1 [label=x] }", "New York-1"),
        ("graph { a -- b } digraph { c -> d }", "a-b"),
    ] {
        assert_eq!(edges(text, ""), expected, "{text:?}");
    }
    let placed = "graph { a [pos=\"1,2!\"]; b [pos=\"3,4\"]; a -- b [pos=\"9,9 8,8\"] }";
    assert_eq!(positions(placed).unwrap(), [[1.0, 2.0], [3.0, 4.0]]);
    assert_refused("graph {\nweb-1 -- db }", Some(2), "double quotes");
    assert_refused("graph {\nnode -- a }", Some(2), "keyword `node`");
    assert_refused("graph {\na -- b", Some(1), "cut short");
    assert_refused("Our lab\ngraph {\na -- b\n}", Some(1), "expected `graph`");
}

#[test]
fn pajek_has_edges_lists_and_matrices() {
    let vertices = "% note\n*Network n\n*Vertices 3\n1 \"New York\" 0.1 0.2 0.5\n 3 c\n";
    for rest in [
        "*Arcs\n*Edges\n1 2 1.5 c Blue\n2 3",
        "*arcs :1 \"likes\"\n1 2\n*EDGES\n2: 3 2 -1",
        "*Edgeslist\n2 1 -3",
        "*Matrix\n0 1 0\n0 0\n2.5\n0 0 0",
        "*Edges\n1 2\n2 3\n\n*Partition p\n*Vertices 3\n1\n1\n2\n*Network m\n*Vertices 9\n*Edges\n1 9",
    ] {
        assert_eq!(edges(&format!("{vertices}{rest}"), ""), "New York-2 2-c", "{rest}");
    }
    assert_eq!(edges("*vertices 3 1\n*matrix\n1 1", ""), "1-2 1-3");
    let networkx = "*vertices 2\n7 a 0.0 0.0 ellipse\n0 b 0.0 0.0 ellipse\n*edges\n7 0 1.0";
    assert_eq!((edges(networkx, ""), positions(networkx)), ("b-a".into(), None));
    assert_eq!(positions("*Vertices 1\n1 \"a \"b\"\" 0.5 0.25").unwrap(), [[0.5, 0.25]]);
    assert_refused("*Vertices 2\n*Edges\n1 3", Some(3), "vertex 3");
    assert_refused("*Vertices 2\n1 a\n1 b", Some(3), "repeats");
    assert_refused("*Vertices 2\n*Matrix\n0 1 1", Some(2), "cut short");
    assert_refused("*Vertices 2\n*Egdes\n1 2", Some(2), "no section");
}

#[test]
fn gexf_gives_labels_positions_and_nested_nodes() {
    let text = r#"<?xml version="1.0"?><gexf xmlns:viz="v"><meta><creator>x</creator></meta>
        <graph defaultedgetype="directed" mode="dynamic">
        <attributes class="node"><attribute id="0" title="lat"/><attribute id="1" title="lon"/></attributes>
        <attributes class="edge"><attribute id="0" title="kind"/></attributes>
        <nodes><node id="0.0" label="A &amp; B"><viz:position x="1" y="2" z="0"/><nodes>
        <node id="1.0" label="C"><attvalues><attvalue for="0" value="4"/><attvalue for="1" value="3"/></attvalues></node>
        </nodes></node></nodes>
        <edges><edge id="0" source="0.0" target="1.0" weight="2"/></edges></graph></gexf>"#;
    assert_eq!(edges(text, ""), "C-A & B");
    assert_eq!(positions(text).unwrap(), [[3.0, 4.0], [1.0, 2.0]]);
    assert_eq!(notes(text).len(), 4, "directions, weights and times");
    assert_refused(
        "<gexf><graph><edges>\n<edge source='a' target='b'/></edges></graph></gexf>",
        Some(2),
        "`a`",
    );
}

#[test]
fn links_in_json_go_by_id_by_name_or_by_place() {
    for (nodes, links) in [
        (
            r#"{"id": "a", "w": NaN}, {"id": "b", "w": -Infinity}, {"id": "c"}"#,
            r#"{"source": "a", "target": "b"}, {"source": "b", "target": "c", "key": 0}"#,
        ),
        (
            r#"{"id": 2, "name": "a"}, {"id": 0, "name": "b"}, {"id": 1, "name": "c"}"#,
            "[2.0, 0], [0, 1]",
        ),
        (
            r#"{"name": "a"}, {"name": "b"}, {"name": "c"}"#,
            r#"{"source": 0, "target": 1}, {"source": 1, "target": 2}"#,
        ),
        (
            r#"{"name": "a"}, {"name": "b"}, {"name": "c"}"#,
            r#"{"from": "a", "to": "b"}, {"source": {"name": "b"}, "target": "c"}"#,
        ),
        (r#"{"id": "a"}, {"id": "b"}, {"id": "c"}"#, "[0, 1], [1, 2]"),
    ] {
        for key in ["links", "edges"] {
            let text = format!(
                r#"{{"graph": {{"nodes": "NaN [\""}}, "{key}": [{links}], "nodes": [{nodes}]}}"#
            );
            assert_eq!(edges(&text, ""), "a-b b-c", "{text}");
        }
    }
    let old =
        r#"{"nodes": [{"id": 1, "pos": [1, 2]}, {"id": 2, "x": 3, "y": 4}], "links": [[0, 1]]}"#;
    assert_eq!(
        (edges(old, ""), parse(old, &config("")).unwrap().warnings.len()),
        ("1-2".into(), 1)
    );
    assert_eq!(positions(old).unwrap(), [[1.0, 2.0], [3.0, 4.0]]);
    assert_refused(r#"{"nodes": ["a"], "links": [["a", "z"]]}"#, None, "`z`");
    assert_refused(r#"{"nodes": ["a"], "links": [{"source": "a"}]}"#, None, "link 1");
    assert_refused(r#"{"nodes": ["a"], "links": ["#, None, "cut short");
}

#[test]
fn sndlib_gives_its_links_and_not_its_demands() {
    let top = "?SNDlib native format; type: network; version: 1.0\n# ( note\nMETA (\n unit = X\n)\n\
               NODES (\n a ( 1.0 2.0 )\n b (-3 4)\n c ( 5 6 )\n)\n";
    let text = format!(
        "{top}LINKS (\n L1 ( a b ) 0.00 0.00 ( 40.00 1.00 )\n L2 ( b c ) 0 0 ( )\n)\n\
         DEMANDS (\n D ( a c ) 1 2.0 UNLIMITED\n)\nADMISSIBLE_PATHS (\n D (\n P ( L1 L2 )\n )\n)\n"
    );
    assert_eq!(edges(&text, ""), "a-b b-c");
    assert_eq!(positions(&text).unwrap(), [[1.0, 2.0], [-3.0, 4.0], [5.0, 6.0]]);
    assert_refused(&format!("{top}LINKS (\n)"), None, "no links");
    assert_refused(&format!("{top}LINKS (\n L1 ( a b ) 0"), Some(11), "cut short");
    assert_refused("?SNDlib native format; type: solution; version: 1.0", Some(1), "`network`");
}

fn array(shape: &[usize], cells: &[f64], keys: &str) -> Parsed<Built> {
    let shape: String = shape.iter().map(|length| format!("{length},")).collect();
    let header = format!("{{'descr': '<f8', 'fortran_order': False, 'shape': ({shape})}}");
    let mut bytes = [b"\x93NUMPY\x01\0", &[header.len() as u8, 0][..], header.as_bytes()].concat();
    bytes.extend(cells.iter().flat_map(|cell| cell.to_le_bytes()));
    parse_bytes(bytes, &config(keys))
}

#[test]
fn an_array_is_a_matrix_edges_or_positions_by_its_shape() {
    let path: [(&[usize], &[f64], &str); 5] = [
        (&[3, 3], &[0., 1., 0., 1., 0., 1., 0., 1., 0.], ""),
        (&[2, 2], &[0., 1., 1., 2.], ""),
        (&[3, 3], &[0., 1., 0.5, 1., 2., 1e-9, 2., 1., 1e300], ""),
        (&[2, 4], &[0., 1., 1., 2., 1., 0., 2., 1.], ""),
        (&[3, 2], &[0., 0.5, 0., 1.5, 0., 2.5], "radius = 1.0"),
    ];
    for (shape, cells, keys) in path {
        let graph = array(shape, cells, keys).unwrap().graph;
        assert!(graph.edges().eq([(0, 1), (1, 2)]), "{cells:?}");
    }
    let mut cells = [0.0; 100];
    (cells[19], cells[32]) = (0.5, 1.0);
    let graph = array(&[10, 10], &cells, "").unwrap().graph;
    assert!(graph.nodes() == 10 && graph.edges().eq([(1, 9), (2, 3)]));
    cells[19] = f64::INFINITY;
    assert!(array(&[10, 10], &cells, "").unwrap_err().cause.contains("row 2, column 10"));
    assert!(array(&[100], &cells, "").unwrap_err().cause.contains("shape [100]"));
    assert!(array(&[1, 2], &[1e18, 2.], "").unwrap_err().cause.contains("too large"));
}

#[test]
fn each_format_stops_at_its_limits() {
    let deep = |start: &str, level: &str| format!("{start}{}", level.repeat(100_000));
    let side = |name: &str| (0..10_001).map(|n| format!("{name}{n} ")).collect::<String>();
    for text in [
        deep("graph ", "{"),
        deep("<gexf>", "<a>"),
        deep("{\"graph\": ", "["),
        deep("?SNDlib network\nMETA (\n", "("),
        format!("graph {{ {{ {} }} -- {{ {} }} }}", side("a"), side("b")),
        "*Vertices 4000000000".into(),
    ] {
        let fault = parse(&text, &config("")).unwrap_err();
        assert!(fault.cause.contains("limit"), "{fault:?}");
    }
}
