//! One file a node, read by one process or by several that exchange only summaries.

use std::cell::RefCell;

use super::*;
use crate::Error;
use crate::data::Summary;

const SETTINGS: &str = "path = 'site-{node}'\ntest_fraction = 0";

/// Loads each node in a worker of its own, which can see only that node's file.
pub(super) fn apart(files: &[&str]) -> (Vec<Dataset>, Vec<Summary>) {
    let load = |node: usize, agree: &dyn Fn(Summary) -> Result<Vec<Summary>>| {
        let hosted: Vec<_> = (0..files.len()).map(|other| other == node).collect();
        let want = Want { hosted: Some(&hosted), agree: Some(agree), ..Want::new(files.len(), 1) };
        Folder::new().with(&format!("site-{node}"), files[node]).load_for(SETTINGS, &want)
    };
    let sent = RefCell::new(Vec::new());
    for node in 0..files.len() {
        let send = |summary| {
            sent.borrow_mut()
                .push(postcard::from_bytes(&postcard::to_stdvec(&summary).unwrap()).unwrap());
            Err(Error::failed("only collecting"))
        };
        assert_refused(load(node, &send), "only collecting");
    }
    let sent: Vec<Summary> = sent.into_inner();
    ((0..files.len()).map(|node| load(node, &|_| Ok(sent.clone())).unwrap()).collect(), sent)
}

pub(super) fn together(files: &[&str]) -> Result<Dataset> {
    let folder = files
        .iter()
        .zip(0..)
        .fold(Folder::new(), |folder, (text, node)| folder.with(&format!("site-{node}"), text));
    folder.load_for(SETTINGS, &Want::new(files.len(), 1))
}

#[test]
fn workers_prepare_their_rows_just_as_one_process_would() {
    let tables =
        ["x,t,y\n1,u,a\n3,u,a\n", "T;Y;X\nv;b;8\nw;c;\nv;b;4\n", "x,t,y\n9,,a\n", "x,t,y\n"];
    let sparse = ["1 1:2\n1 2:4\n", "2 0:1 5:-8\n", "1 1:1\n"];
    for files in [&tables[..], &sparse[..]] {
        let whole = together(files).unwrap();
        for (worker, shard) in apart(files).0.iter().zip(&whole.shards) {
            assert_eq!((&worker.schema, &worker.node_rows), (&whole.schema, &whole.node_rows));
            assert_eq!(
                rows(&worker.train),
                rows(&whole.train)[shard.start as usize..shard.end as usize]
            );
            assert!((worker.stats.mean_square_norm - whole.stats.mean_square_norm).abs() < 1e-6);
            assert!(
                (0.5..2.0).contains(&(worker.stats.max_square_norm / whole.stats.max_square_norm))
            );
        }
    }
    let pooled =
        file("x,t,y\n1,u,a\n3,u,a\n8,v,b\n,w,c\n4,v,b\n9,,a\n").load("test_fraction = 0").unwrap();
    assert_eq!(sorted_rows(&together(&tables).unwrap().train), sorted_rows(&pooled.train));
}

#[test]
fn what_a_cell_means_is_settled_by_all_files() {
    let files = [
        "region,mass,y\nNA,not measured,1.10\nNA,not measured,1.11\n",
        "region,mass,y\nAS,2,1.1\nAS,2,1.1\n",
        "region,mass,y\nSA,4,1.1\nSA,4,1.1\n",
    ];
    let first = &apart(&files).0[0];
    assert_eq!(first.schema.classes(), ["1.1", "1.10", "1.11"]);
    assert_eq!(rows(&first.train), [[0.0, 1.0, 0.0, 0.0, 1.0], [0.0, 1.0, 0.0, 0.0, 2.0]]);
}

#[test]
fn a_column_of_identifiers_stays_out_of_the_summary() {
    let body: String =
        (0..120).map(|row| format!("patient {row},{},{}\n", row % 7, row % 2)).collect();
    let (_, sent) = apart(&[&format!("name,x,y\n{body}")]);
    assert!(!format!("{sent:?}").contains("patient"));
}

#[test]
fn files_that_disagree_are_refused_with_the_difference() {
    let first = "x,y\n1,a\n2,b\n";
    assert_refused(together(&[first, "z,y\n1,a\n"]), "it has no column `x`");
    assert_refused(together(&[first, "x,z,y\n1,2,a\n"]), "only it has z");
    assert_refused(
        together(&[first, "x,y\nlow,a\nlow,b\n"]),
        "`x` holds text in one and numbers in the other",
    );
    assert_refused(together(&[first, "1 1:1\n"]), "formats differ");
    assert_refused(
        together(&["x,a,b\n1,2,0\n3,4,1\n", "x,b,a\n1,0,2\n"]),
        "its target is `a`, not `b`",
    );
    assert_refused(
        file(first).load_for("paths = ['data']", &Want::new(2, 1)),
        "lists 1 files for 2 nodes",
    );
}
