//! Edge lists and matrices as tables: which columns count, and what their cells may hold.

use super::*;

const SQUARE: [[&str; 2]; 4] = [["a", "b"], ["b", "c"], ["c", "d"], ["d", "a"]];
const SQUARE_EDGES: &str = "a-b a-d b-c c-d";

fn table(header: &str, line: impl Fn(usize, &str, &str) -> String) -> String {
    let lines = SQUARE.iter().enumerate().map(|(at, [from, to])| line(at, from, to));
    format!("{header}\n{}\n", lines.collect::<Vec<_>>().join("\n"))
}

fn warnings(text: &str, keys: &str) -> String {
    parse(text, &config(keys)).unwrap().warnings.join("\n")
}

#[test]
fn ends_with_a_noun_are_found_wherever_they_stand() {
    for header in
        ["link_id,from_bus,to_bus,ohms", "Line,From Station,To Station,km", "k,bus_from,bus_to,x"]
    {
        let text = table(header, |at, from, to| format!("l{},{from},{to},0.{at}", at % 2));
        assert_eq!((edges(&text, ""), warnings(&text, "")), (SQUARE_EDGES.into(), String::new()));
    }
    let text = table("from_bus,to_bus,start,end", |at, from, to| format!("{from},{to},{at},9"));
    assert_eq!(edges(&text, ""), SQUARE_EDGES);
}

#[test]
fn a_header_that_leaves_doubt_names_the_keys_that_settle_it() {
    let keyed = |header| table(header, |at, from, to| format!("k{at},{from},{to},{at},7"));
    for (header, keys) in [
        ("cable,here,there,km,year", "source = 'here'; target = 'There'"),
        ("cable,from_bus,to_bus,from_kv,to_kv", "source = 'from_bus'; target = 'to_bus'"),
    ] {
        assert_refused(&keyed(header), Some(1), "`topology.source`");
        assert_eq!(edges(&keyed(header), keys), SQUARE_EDGES);
    }
    assert_eq!(edges("7 a b\n8 b c", "source = 2; target = -1"), "a-b b-c");
    let unclear = "site,peer,hops\n1,2,3\n2,3,9\n3,1,9";
    assert!(warnings(unclear, "").contains("`site` and `peer`"));
    assert_eq!(warnings(unclear, "source = 'site'; target = 'peer'"), "");
    assert_eq!(warnings(&table("site,peer,km", |at, a, b| format!("{a},{b},{at}")), ""), "");

    let fault = parse(unclear, &config("source = 'site'; target = 'pear'")).unwrap_err();
    assert!(fault.cause.contains("the columns are `site`, `peer`, `hops`"), "{fault:?}");
    assert!(config("source = 'site'").check().is_err());
}

#[test]
fn cells_are_split_as_in_a_table() {
    let notes: [fn(usize) -> &'static str; 4] = [
        |at| ["fiber", "fiber;backup"][at / 3],
        |_| "fiber;backup",
        |at| ["ok", "\"laid 2019\nold, slow\""][at % 2],
        |at| ["(new)", "\"5\"\" pipe,\n# x,y\""][at % 2],
    ];
    for note in notes {
        let text = table("source,target,note", |at, from, to| format!("{from},{to},{}", note(at)));
        assert_eq!(edges(&text, ""), SQUARE_EDGES, "{text}");
    }
    assert_refused("source,target,note\na,b,\"x\nb,c,y\n", Some(2), "quote is never closed");
    assert_refused("source,target,note\na,b,\"x\ny\"\nb,,z\n", Some(4), "two nodes");
}

#[test]
fn a_node_that_starts_like_a_comment_is_named() {
    assert_refused("source,target\na,#b\n#b,c\nc,a", Some(3), "`#b` is a node");
    assert_eq!(edges("source,target\na,#b\n\"#b\",c", ""), "a-#b #b-c");
    assert!(warnings("source,target\na,b\n#news,a", "").contains("`#news`"));
    assert_eq!(warnings("#source,target\na,b\nb,c\n#c,a", ""), "");
}

#[test]
fn pairs_with_no_weight_are_not_taken_as_edges_in_silence() {
    for (edge, none) in [("1", "0"), ("True", "False")] {
        let mut text = String::from("source,target,linked\n");
        for (a, b) in (0..5_i32).flat_map(|a| (0..5).map(move |b| (a, b))) {
            text += &format!("{a},{b},{}\n", if (a - b).abs() == 1 { edge } else { none });
        }
        assert!(warnings(&text, "").contains("12 rows with the weight 0 as no edges"));
        assert_eq!(edges(&text, "").split(' ').count(), 4);
        assert_eq!(edges(&text, "format = 'edge_list'").split(' ').count(), 10);
    }
    assert!(warnings("source,target,weight\na,b,1\nb,c,0", "").contains("line 3"));
    assert_eq!(warnings("source,target,hour\na,b,1\nb,c,0", ""), "");
}

#[test]
fn matrices_of_r_and_pandas_are_read() {
    for (text, expected) in [
        ("\"\",\"V1\",\"V2\",\"V3\"\n\"1\",0,1,0\n\"2\",1,0,1\n\"3\",0,1,0", "1-2 2-3"),
        ("\"V1\" \"V2\" \"V3\"\n\"1\" 0 1 0\n\"2\" 1 0 1\n\"3\" 0 1 0", "1-2 2-3"),
        (",V1,V2,V3\na,0,1,0\nb,1,0,1\nc,0,1,0", "a-b b-c"),
        (",a,b,c\n0,0,1,0\n1,1,0,1\n2,0,1,0", "a-b b-c"),
        (",a.b,X7,c\na b,0,1,0\n7,1,0,1\nc,0,1,0", "a b-7 7-c"),
        (",a,b,c\na,False,True,False\nb,True,False,True\nc,False,True,False", "a-b b-c"),
        ("FALSE,TRUE,FALSE\nTRUE,FALSE,TRUE\nFALSE,TRUE,FALSE", "0-1 1-2"),
        (",site,peer,km\n0,7,8,30\n1,8,9,40\n2,9,7,50", "7-8 7-9 8-9"),
    ] {
        assert_eq!(edges(text, ""), expected, "{text:?}");
    }
}
