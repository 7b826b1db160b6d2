//! Each format's quirks, and the errors for what cannot be read.

mod columns;
mod formats;
mod lists;
mod properties;
mod real_files;

use super::*;

/// A table written on one line, with `; ` between its keys.
fn config(keys: &str) -> TopologyConfig {
    toml::from_str(&keys.replace("; ", "\n")).unwrap()
}

/// The edges by name, as in `a-b b-c`.
fn edges(text: &str, keys: &str) -> String {
    let graph =
        parse(text, &config(keys)).unwrap_or_else(|fault| panic!("{text:?}: {fault:?}")).graph;
    graph
        .edges()
        .map(|(a, b)| format!("{}-{}", graph.name(a), graph.name(b)))
        .collect::<Vec<_>>()
        .join(" ")
}

fn notes(text: &str) -> Vec<String> {
    parse(text, &config("")).unwrap().notes
}

#[track_caller]
fn assert_refused(text: &str, line: Option<usize>, cause: &str) {
    let fault = parse(text, &config("")).unwrap_err();
    assert!(fault.line == line && fault.cause.contains(cause), "{text:?}: {fault:?}");
}

#[test]
fn numbered_edge_lists_read_alike_in_every_spelling() {
    for text in [
        "1 2\n2 3\n3 10",
        "# SNAP\n% KONECT\n\n  1\t2\n2 \t 3 # remark\n// more\n3\t10\t\n",
        "source,target,weight\n1,2,0.5\n,,\n2,3,\nsource,target,weight\n3,10,2",
        "Links of 2024\n\nWeight;FromNodeId;ToNodeId\n0,5;1;2\n1;2;3\n1;3;10",
        "sep=|\nVon|Nach\n1|2\n2|3\n3|10",
        "A small test network\n1 2\n2 3\n3 10",
        ",0,1\n0,1,2\n1,2,3\n2,3,10",
        ",,from,to\n,,1,2\n,,2,3\n,,3,10",
        "\"from\" \"to\"\n\"1\" 1 2\n\"2\" 2 3\n\"3\" 3 10",
        "1 2 {'weight': 4, 'a': (1, 2)}\n2 3 {}\n3 10",
        "1 2 0,5\n2 3 1,5\n3 10 2,5",
        "1 2 0.5\n2 3\n3 10",
        "1.000e+00 2.000e+00\n2.0 3\n3 1.0e+01",
        "```\n1E+00,2\n2e+00,3\n3,1e+01\n```",
        "(1, 2)\n[2, 3],\n(3, 10)",
        "1 -- 2;\n2 -> 3;\n3 - 10;",
        "4\n1 2\n2 1\n2 3\n3 10\n3 10\n10 10",
        "3\n3 10\n2 3\n1 2",
    ] {
        assert_eq!(edges(text, ""), "1-2 2-3 3-10", "{text:?}");
    }
}

#[test]
fn names_are_kept_whole() {
    for (text, expected) in [
        ("u v\nv w", "u-v v-w"),
        ("x y\ny z", "x-y y-z"),
        ("a b\nc d", "a-b c-d"),
        (
            "From,To\nNew York, São Paulo\n\"Paris, \"\"TX\"\"\",New York",
            "New York-São Paulo New York-Paris, \"TX\"",
        ),
        ("site\tpeer\tkm\nSite #1\t's-Hertogenbosch\t4", "Site #1-'s-Hertogenbosch"),
        ("(0, 0) (0, 1) {}\n(0, 1) (1, 1) {}", "(0, 0)-(0, 1) (0, 1)-(1, 1)"),
        ("007 010\n10 8", "007-010 8-010"),
        ("hub 1\nhub 2\n1 2", "hub-1 hub-2 1-2"),
        ("10.0.0.1 10.0.0.2", "10.0.0.1-10.0.0.2"),
        ("18446744073709551615 18446744073709551614", "18446744073709551615-18446744073709551614"),
    ] {
        assert_eq!(edges(text, ""), expected);
    }
}

#[test]
fn a_count_line_adds_the_nodes_without_edges() {
    for (text, nodes) in
        [("5\n0 1\n1 2", 5), ("5\n1 2\n2 5", 5), ("3 3\n0 1\n1 2\n2 0", 3), ("4 4 2\n1 2\n2 3", 4)]
    {
        assert_eq!(parse(text, &config("")).unwrap().graph.nodes(), nodes, "{text:?}");
    }
}

#[test]
fn notes_say_what_was_merged_or_ignored() {
    assert_eq!(
        notes("My graph\nsrc,dst,w\na,b,1\na,b,2\nb,a,1\nb,b,1\nb,A,1"),
        [
            "read the graph file as an edge list: 3 nodes, 2 edges",
            "skipped 1 title line",
            "took line 2 as a header",
            "ignored the weights or attributes of 5 edges",
            "dropped 1 self-loop",
            "merged 1 repeated edge",
            "merged 1 edge listed in both directions",
        ]
    );
}

#[test]
fn an_ambiguous_file_is_refused_until_a_key_settles_it() {
    for (text, line, key, expected) in [
        ("site,peer\na,b\nb,c\nc,d", 1, "header = true", "a-b b-c c-d"),
        ("3 2\n0 1\n1 2", 1, "header = true", "0-1 1-2"),
        ("3 2\n0 1\n1 2", 1, "header = false", "0-1 1-2 2-3"),
        ("0 1 2\n1 2\n2 3", 2, "format = 'adjacency_list'", "0-1 0-2 1-2 2-3"),
        ("1 2\n2 3\n3 gate", 3, "format = 'edge_list'", "1-2 2-3 3-gate"),
        ("1 0.5 0\n2 1.5 0", 1, "radius = 1.0", "1-2"),
    ] {
        let fault = parse(text, &config("")).unwrap_err();
        assert_eq!(fault.line, Some(line), "{fault:?}");
        assert!(fault.cause.contains(key.split(' ').next().unwrap()), "{fault:?}");
        assert_eq!(edges(text, key), expected);
    }
}

#[test]
fn matrices_are_told_from_edge_lists() {
    for (text, expected) in [
        ("0 1 0\n1 0 1\n0 1 0", "0-1 1-2"),
        ("0,1,2\n0,1,0\n1,0,1\n0,1,0", "0-1 1-2"),
        (",0,1,2\n0,0,1,0\n1,1,0,1\n2,0,1,0", "0-1 1-2"),
        ("Links\n,a,b,c\na,,2,\nb,2,,3\nc,,3,", "a-b b-c"),
        ("0.5 0.5 0\n0.5 0 0.5\n0 0.5 0.5", "0-1 1-2"),
        ("0 1 1\n1 2 1\n2 0 1", "0-1 0-2 1-2"),
        (
            "%%MatrixMarket matrix coordinate real general\n% note\n3 3 4\n1 2 .5\n2 3 1e0\n1 3 0\n2 2 1",
            "1-2 2-3",
        ),
        ("%MatrixMarket matrix array real symmetric\n3 3\n0\n1\n0\n0\n1\n0", "1-2 2-3"),
        ("%%matrixmarket matrix array integer skew-symmetric\n3 3\n1\n0\n-1", "1-2 2-3"),
    ] {
        assert_eq!(edges(text, ""), expected, "{text:?}");
    }
}

#[test]
fn positions_are_joined_within_the_radius() {
    for (text, radius, expected) in [
        ("a 0.1 0\nb 0.4 0\nc 0.8 0", 0.3, "a-b"),
        ("Sensors\nY (m);X (m);Name\n0;0,5;a\n0;1,5;b\n9;0;c", 1.0, "a-b"),
        ("id east north\n7 0 0\n8 3 4\n9 3 10", 5.0, "7-8"),
        ("0 0\n0 1\n5 5", 1.0, "0-1"),
        ("id,x,y,z\na,0,0,0\nb,0,0,9\nc,0,0,1", 1.0, "a-c"),
        // A degree of the equator is 111.2 km, also across the date line.
        ("city,lat,lon\na,0,179.5\nb,0,-179.5\nc,0,178.4", 112.0, "a-b"),
        ("source,target\n0,1\n1,2", 9.0, "0-1 1-2"),
    ] {
        assert_eq!(edges(text, &format!("radius = {radius:?}")), expected, "{text:?}");
    }
}

#[test]
fn doubtful_positions_are_refused_at_their_line() {
    for (text, line, cause) in [
        ("id,x,y\na,\"1,250\",0\nb,3,0", 2, "thousands"),
        ("id,x,y\na,1,0\nb,n/a,0", 3, "column 2 is `n/a`"),
        ("id,x,y\na,1,0\nTotal,1,0", 3, "summary"),
        ("0 1 1\n0 2 1", 2, "already has a position"),
        ("id,lat,lon\na,120,30", 2, "degrees"),
    ] {
        let fault = parse(text, &config("radius = 1.0")).unwrap_err();
        assert!(fault.line == Some(line) && fault.cause.contains(cause), "{fault:?}");
    }
}

#[test]
fn graphml_and_gml_give_labels_and_positions() {
    let graphml = r#"<?xml version="1.0"?><!-- note --><g:graphml xmlns:g="x">
        <key id="k" attr.name="label"/><key id="l" attr.name="Longitude"/>
        <graph edgedefault="directed"><edge source="n0" target="n1"><data key="k">link</data></edge>
        <node id="n0"><data key="k">A &amp; B</data><data key="l">1</data><data key="y">2</data></node>
        <node id="n1"><data key="k"><![CDATA[<C>]]></data><data key="x">3</data><data key="y">4</data></node>
        </graph><graph><node id="other"/></graph></g:graphml>"#;
    let gml = r#"Creator "a [ b" # note
        Graph[directed 1 edge [ source 0 target 1 label "link" ]
        node [ id 0 label "A &#38; B" Longitude 1 Latitude 2 ]
        node [ id 1 label "<C>" graphics [ x 3.0 y 4 ] ] ] graph [ node [ id 2 ] ]"#;
    for text in [graphml, gml] {
        assert_eq!(edges(text, ""), "A & B-<C>");
        assert_eq!(
            parse(text, &config("")).unwrap().graph.positions().unwrap(),
            [[1.0, 2.0], [3.0, 4.0]]
        );
        let expected = [
            "ignored the direction of edges",
            "ignored the weights or attributes of edges",
            "read only the first of 2 graphs",
        ];
        assert_eq!(notes(text)[1..], expected);
    }
    let shared =
        r#"graph [ node [ id 1 label "a" ] node [ id 2 label "a" ] edge [ source 1 target 2 ] ]"#;
    assert_eq!(edges(shared, ""), "a (1)-a (2)");
}

#[test]
fn errors_name_the_file_the_line_and_the_cause() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("graph");
    let matrix = |rest| format!("%%MatrixMarket matrix coordinate pattern general\n{rest}");
    for (text, place, cause) in [
        ("#REF!,1\n1,2\n2,3", "graph:1: ", "two nodes"),
        ("n,a,b,c\na,0,1,0\nb,1,0,1\nc,0,1,0\nTotal,1,2,1", "graph: ", "adjacency matrix"),
        ("# nothing", "graph: ", "no nodes"),
        ("0 1\n1\n1 2", "graph:2: ", "two nodes"),
        ("a,b\nb,\nb,c", "graph:2: ", "two nodes"),
        ("2\n0 1\n1 2\n2 3", "graph:1: ", "does not fit"),
        ("4000000000\n0 1", "graph:1: ", "limit"),
        ("Oslo Rome {}\nNew York Oslo {}", "graph:2: ", "in quotes"),
        ("id x y\n1 2 3", "graph: ", "`topology.radius`"),
        ("p edge 2 1\ne 1 2", "graph: ", "DIMACS"),
        ("{\"nodes\": []}", "graph: ", "`links`"),
        ("PK\x03\x04", "graph: ", "zip archive"),
        ("<?xml version='1.0'?>\n<svg/>", "graph:2: ", "`svg`"),
        ("<graphml>\n<graph>\n<node id='a'/>", "graph:2: ", "cut short"),
        (
            "<graphml><graph>\n<node id='a'/>\n<node id='a'/>",
            "graph:3: ",
            "already declared on line 2",
        ),
        ("<graphml><graph>\n<hyperedge/>", "graph:2: ", "hyperedges"),
        (&format!("<graphml>{}", "<a>".repeat(100_000)), "graph:1: ", "limit"),
        (&"graph [ ".repeat(100_000), "graph:1: ", "limit"),
        ("graph [\nnode [ id 0 ]\nedge [ source 0 target 9 ] ]", "graph:3: ", "`9`"),
        ("graph [\nnode [ id 0 ]", "graph:1: ", "cut short"),
        (&matrix("2 3 0"), "graph:2: ", "square"),
        (&matrix("3 3 2\n1 2"), "graph:2: ", "promises 2 entries but 1"),
        (&matrix("3 3 1\n0 2"), "graph:3: ", "from 1 to 3"),
        (&matrix("4000000000 4000000000 1\n1 2"), "graph:2: ", "limit"),
    ] {
        std::fs::write(&path, text).unwrap();
        let error =
            build(&TopologyConfig { path: Some(path.clone()), ..config("") }, 1).unwrap_err();
        assert_eq!(error.kind(), meshgrad_base::ErrorKind::Input);
        assert!(error.to_string().contains(place) && error.to_string().contains(cause), "{error}");
    }
}
