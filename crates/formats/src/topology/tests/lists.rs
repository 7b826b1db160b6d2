//! Rows that pass for an edge list, and are something else.

use super::*;

const PETERSEN: [[u32; 3]; 10] = [
    [1, 4, 5],
    [0, 2, 6],
    [1, 3, 7],
    [2, 4, 8],
    [0, 3, 9],
    [0, 7, 8],
    [1, 8, 9],
    [2, 5, 9],
    [3, 5, 6],
    [4, 6, 7],
];
const PETERSEN_EDGES: &str = "0-1 0-4 0-5 1-2 1-6 2-3 2-7 3-4 3-8 4-9 5-7 5-8 6-8 6-9 7-9";

fn each_node(row: impl Fn(u32, [u32; 3]) -> String) -> String {
    (0..).zip(PETERSEN).map(|(node, neighbors)| row(node, neighbors) + "\n").collect()
}

#[test]
fn a_tuple_is_one_node_unless_it_is_the_whole_edge() {
    for text in [
        "(0, 0) (0, 1)\n(0, 1) (1, 1)",
        "(0, 0),(0, 1)\n(0, 1),(1, 1)",
        "(0, 0)\t(0, 1)\t2.5\n(0, 1)\t(1, 1)\t1.5",
        "((0, 0), (0, 1))\n((0, 1), (1, 1))",
        "(0, 0) (0, 1)\n(0, 1) (1, 1)\n(1, 1)",
        "(0, 0) 1\n(0, 1) {}\n(0, 1) 1\n(1, 1) {}\n(1, 1) 0",
        r#"{"links": [{"source": [0, 0], "target": [0, 1]}, {"source": [0, 1], "target": [1, 1]}]}"#,
    ] {
        assert_eq!(edges(text, ""), "(0, 0)-(0, 1) (0, 1)-(1, 1)", "{text:?}");
    }
}

#[test]
fn adjacency_lists_need_no_key() {
    let once = |separator: &str| {
        each_node(|node, neighbors| {
            let later = neighbors.into_iter().filter(|&other| other > node);
            [node]
                .into_iter()
                .chain(later)
                .map(|n| n.to_string())
                .collect::<Vec<_>>()
                .join(separator)
        })
    };
    let full = each_node(|node, [a, b, c]| format!("{node} {a} {b} {c}"));
    for text in [
        format!("#script.py\n# GMT Mon Jan  1 00:00:00 2024\n# \n{}", once(" ")),
        once(","),
        format!("Our network\nnode neighbors\n{}", once("\t").replace('\t', " ")),
        format!("10\n{full}"),
        format!("10 15\n{full}"),
        format!("0,1,2,3\n{}", full.replace(' ', ",")),
        each_node(|node, [a, b, c]| format!("{node}: {a}, {b}, {c}")),
        each_node(|node, neighbors| format!("{node}: {neighbors:?}")),
        each_node(|_, [a, b, c]| format!("{a} {b} {c}")),
        full,
    ] {
        assert_eq!(edges(&text, ""), PETERSEN_EDGES, "{text}");
    }
    assert_eq!(edges("a b c\nb c\nc", ""), "a-b a-c b-c");
    assert_eq!(edges("0\n1 0\n2 1", ""), "0-1 1-2");
    let titled = parse("node,neighbors\na,b,c\nb,c\nc", &config("")).unwrap();
    assert!(titled.graph.nodes() == 3 && titled.warnings[0].contains("as a header"));
    assert_refused("a b\nb c d\nc", Some(3), "adjacency_list");
    assert_eq!(edges("a: b\nb: c", ""), "a-b b-c");
    // METIS.
    assert_eq!(edges("4 4\n2 4\n1 3\n2 4\n1 3", ""), "1-2 1-4 2-3 3-4");
}

#[test]
fn multiline_lists_need_no_key_and_are_counted() {
    for (text, keys) in [
        ("a 2\nb {}\nNew York {'weight': 2, 'x': 1}\nb 0\nNew York 0", ""),
        ("a,2\nb,{}\nNew York,{}\nb,0\nNew York,0", ""),
        ("a\t2\nb\nNew York\nb\t0\nNew York\t0", ""),
        ("a 2\nb {}\nNew York {}", "format = 'multiline_adjacency_list'"),
    ] {
        assert_eq!(edges(text, keys), "a-b a-New York", "{text:?}");
    }
    assert_refused("0 1\n1 {}\n1 3\n2 {}", Some(3), "promises 3 neighbors, but 1");
}

#[test]
fn edges_with_whole_weights_stay_edges() {
    let ring: String =
        (0..9).map(|n| format!("{n} {} {}\n", (n + 1) % 9, [3, 6, 1][n / 3])).collect();
    assert_eq!(edges(&ring, "").split(' ').count(), 9, "{ring}");
    assert_eq!(edges("1 0 7\n2 0 9\n3 1 8", ""), "0-1 0-2 1-3");
    assert_eq!(edges("0 1 5\n1 2 7", ""), "0-1 1-2");
    assert_eq!(edges("a 0\nb 0\nc 0", ""), "a-0 0-b 0-c");
}

#[test]
fn rows_with_two_readings_are_refused_with_both_keys() {
    for (text, format, expected) in [
        ("0 1 2\n1 2 3\n2 3 4\n3 4 0\n4 0 1", "adjacency_list", 10),
        ("0 1 2\n1 3 4\n2 5 6", "adjacency_list", 6),
        ("0 1 2\n1 2 0", "edge_index", 3),
    ] {
        assert_refused(text, None, format);
        let count = |format| edges(text, &format!("format = '{format}'")).split(' ').count();
        assert_eq!((count(format), count("edge_list")), (expected, text.lines().count()));
    }
}

#[test]
fn a_numbered_header_is_no_edge_or_gets_a_warning() {
    for (text, expected, warning) in [
        ("0,1\n10,11\n11,12\n12,10", "10-11 10-12 11-12", Some("header = false")),
        (
            "0,1,2\n10,11,5\n11,12,5\n12,13,5\n13,10,5",
            "10-11 10-13 11-12 12-13",
            Some("header = false"),
        ),
        ("0 1\na b\nb c", "a-b b-c", None),
        ("0,1\n0.0,2.0\n2.0,1.0", "0-2 1-2", None),
        ("0,1\n1,2\n2,3", "0-1 1-2 2-3", Some("header = true")),
        ("0,1\n0,1\n1,2", "0-1 1-2", None),
        ("0 1\n1 2\n2 3", "0-1 1-2 2-3", None),
    ] {
        assert_eq!(edges(text, ""), expected, "{text:?}");
        let given = parse(text, &config("")).unwrap().warnings;
        assert_eq!(given.len(), usize::from(warning.is_some()), "{text:?}");
        assert!(warning.is_none_or(|key| given[0].contains(key)), "{given:?}");
    }
    assert_eq!(edges("0,1\n1,2\n0,1\n2,3", "header = true"), "0-1 1-2 2-3");
    assert!(parse("0,1\n1,2", &config("header = false")).unwrap().warnings.is_empty());
}

#[test]
fn names_with_blanks_need_quotes() {
    for text in [
        "New York Boston\nBoston San Jose\nSan Jose Denver\nDenver New York",
        "New York San Jose {}\nSan Jose Los Angeles {}",
        "Ann Lee a b c\nBo Li a b\nCy Ng a b c\nDi Wu c",
        "Hub Site North\nHub Site South",
        "from to\nNode 1 Node 2\nNode 2 Node 3",
    ] {
        let fault = parse(text, &config("")).unwrap_err();
        assert!(fault.cause.contains("in quotes"), "{text:?}: {fault:?}");
    }
    assert_eq!(edges("a b fiber\nb c radio\nc a fiber", ""), "a-b a-c b-c");
    assert_eq!(edges("from to via\na b c\nb c a\na c b", ""), "a-b a-c b-c");
}

#[test]
fn two_long_rows_are_an_edge_index() {
    for text in [
        "0 1 1 2 2 3\n1 0 2 1 3 2",
        "0.0e+00 1.0e+00 1.0e+00 2.0e+00 2.0e+00\n1.0e+00 0.0e+00 2.0e+00 1.0e+00 3.0e+00",
        "Edges\nsource;0;1;1;2;2;3\ntarget;1;0;2;1;3;2",
        "0,1,2,3,4,5\n0,1,1,2,2,3\n1,0,2,1,3,2",
        ",0,1,2,3,4,5\n0,0,1,1,2,2,3\n1,1,0,2,1,3,2",
    ] {
        assert_eq!(edges(text, ""), "0-1 1-2 2-3", "{text:?}");
    }
    assert_eq!(edges("0 1 1 2\n1 0 2 1", ""), "0-1 1-2");
    let weighted =
        ["2 3 4 5 6 7 8 9 2 3 4 5", "3 4 5 6 7 8 9 2 5 6 7 8", "5 5 5 5 5 5 5 5 5 5 5 5"];
    assert_refused(&weighted.join("\n"), None, "edge_index");
    assert_refused("tensor([[0, 1, 1],\n        [1, 0, 2]])", None, "printed list");
    assert_refused("[(0, 1), (1, 2)]", None, "printed list");
}

#[test]
fn a_name_is_one_node_in_either_unicode_form() {
    for text in [
        "Z\u{fc}rich Bern\nBern Zu\u{308}rich",
        "graph { Zu\u{308}rich -- Bern -- Z\u{fc}rich }",
        r#"{"nodes": ["Zu\u0308rich", "Bern"], "links": [["Z\u00fcrich", "Bern"]]}"#,
        r#"graph [ node [ id 0 label "Zu&#776;rich" ] node [ id 1 label "Bern" ] edge [ source 0 target 1 ] ]"#,
    ] {
        assert_eq!(edges(text, ""), "Z\u{fc}rich-Bern", "{text:?}");
    }
    let written = config("edges = [['Z\u{fc}rich', 'Bern'], ['Bern', 'Zu\u{308}rich']]");
    assert_eq!(build(&written, 1).unwrap().graph.nodes(), 2);
}

#[test]
fn names_that_differ_only_in_case_get_a_warning() {
    let warnings = |edges| build(&config(&format!("edges = {edges}")), 1).unwrap().warnings;
    assert!(warnings("[['Oslo', 'Bern'], ['Bern', 'OSLO']]")[0].contains("`Oslo` and `OSLO`"));
    assert!(warnings("[['Oslo', 'Bern'], ['Bern', 'Oslo.']]")[0].contains("`Oslo` and `Oslo.`"));
    assert!(warnings("[['Oslo', 'Bern']]").is_empty());
}

#[test]
fn a_legacy_encoding_is_guessed_with_a_warning_or_else_stated() {
    let read = |keys| {
        let bytes = encoding_rs::WINDOWS_1251.encode("Москва Казань\nКазань Новосибирск").0;
        parse_bytes(bytes.into(), &config(keys)).unwrap()
    };
    let (guessed, stated) = (read(""), read("encoding = 'koi8-r'"));
    assert!(guessed.graph.name(0) == "Москва" && guessed.warnings[0].contains("topology.encoding"));
    assert!(stated.graph.name(0) == "лНЯЙБЮ" && stated.warnings.is_empty());
    assert!(config("encoding = 'cyrilic'").check().is_err());
}
