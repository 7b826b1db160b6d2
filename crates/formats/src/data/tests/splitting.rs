//! The test split, and the node that each test row belongs to.

use std::collections::BTreeSet;

use super::*;

const SETTINGS: &str = "path = 'data'\nscale = 'none'\n";

/// A table with `sizes[c]` rows of class `c`, whose one feature is the row's number.
fn classes(sizes: &[usize]) -> String {
    let labels = sizes.iter().enumerate().flat_map(|(class, &size)| vec![class; size]);
    labels.enumerate().map(|(row, class)| format!("{row},{class}\n")).collect()
}

fn count(table: &Table, class: usize) -> usize {
    table.targets.iter().filter(|&&target| target == class as f32).count()
}

/// Each test row's first feature, target and node.
fn owned(data: &Dataset) -> Vec<(f32, f32, Option<u32>)> {
    let rows = rows(data.test.as_ref().unwrap());
    assert_eq!(rows.len(), data.test_nodes.len());
    rows.iter().zip(&data.test_nodes).map(|(row, &node)| (row[0], row[1], node)).collect()
}

#[test]
fn a_stratified_split_holds_out_each_class_s_share() {
    let folder = file(classes(&[101, 94, 5, 1]));
    let load = |settings: &str, seed| {
        folder.load_for(&format!("{SETTINGS}{settings}"), &Want::new(2, seed)).unwrap()
    };
    let mut unstratified = BTreeSet::new();
    for seed in 0..30 {
        let data = load("stratify = true", seed);
        let test = data.test.as_ref().unwrap();
        let counts = [0, 1, 2, 3].map(|class| count(test, class));
        assert!(matches!(counts, [20, 19, 1, 0] | [21, 18, 1, 0]), "{counts:?}");
        let all = [&data.train, test].into_iter().flat_map(rows).map(|row| row[0] as u32);
        assert_eq!((all.collect::<BTreeSet<_>>().len(), data.train.len()), (201, 161));

        let plain = load("", seed);
        assert_eq!(plain.fingerprint, load("stratify = false", seed).fingerprint);
        unstratified.insert(count(plain.test.as_ref().unwrap(), 2));
    }
    assert!(unstratified.contains(&0), "without the key, the rare class is sometimes untested");
}

#[test]
fn a_class_that_is_rare_at_every_node_is_still_tested() {
    let folder = (0..100)
        .fold(Folder::new(), |folder, node| folder.with(&node.to_string(), classes(&[18, 2])));
    let data = folder.load_for("path = '{node}'\nstratify = true", &Want::new(100, 1)).unwrap();
    let test = data.test.unwrap();
    assert_eq!(test.len(), 400);
    assert!((25..=55).contains(&count(&test, 1)), "{} of 200", count(&test, 1));
}

#[test]
fn held_out_rows_belong_to_the_node_whose_file_they_came_from() {
    let site = |node| (0..10).map(|row| format!("{node},{}\n", row % 2)).collect::<String>();
    let folder = (0..3).fold(Folder::new(), |all, node| all.with(&node.to_string(), site(node)));
    let load = |settings| folder.load_for(settings, &Want::new(3, 1)).unwrap();
    let rows = owned(&load("path = '{node}'\nscale = 'none'"));
    assert!(rows.len() == 6 && rows.iter().all(|&(x, _, node)| node == Some(x as u32)));
    assert_eq!(load("path = '{node}'\ntest_path = '0'").test_nodes, [], "a common test set");
}

#[test]
fn a_site_column_names_the_node_of_held_out_rows_and_of_a_test_file_s_rows() {
    let body: String = (0..60)
        .map(|row| format!("{},{},{}\n", ["a", "b", "c"][row % 3], row % 3, row % 2))
        .collect();
    let folder = file(format!("site,x,y\n{body}"))
        .with("test", "y,Site,x\n0,c,2\n1,A,0\n1,elsewhere,8\n0,,9\n")
        .with("bare", "x,y\n1,0\n");
    let load = |settings: &str| {
        folder.load_for(&format!("{SETTINGS}{settings}"), &Want::new(3, 1)).unwrap()
    };
    let data = load("column = 'site'\nstratify = true");
    assert_eq!(data.node_rows, [16; 3], "each site gives up its share");
    assert!(owned(&data).iter().all(|&(x, _, node)| node == Some(x as u32)));
    assert_eq!(data.sites.unwrap()[&1], "b");
    for column in ["'site'", "1", "-3"] {
        let mut rows = owned(&load(&format!("column = {column}\ntest_path = 'test'")));
        rows.sort_by(|a, b| a.0.total_cmp(&b.0));
        assert_eq!(
            rows.iter().map(|row| row.2).collect::<Vec<_>>(),
            [Some(0), Some(2), None, None]
        );
    }
    assert_eq!(load("column = 'site'\ntest_path = 'bare'").test_nodes, []);
}

#[test]
fn pooled_test_rows_are_dealt_like_the_training_rows() {
    let folder = file(classes(&[100, 100, 200]));
    let load = |settings: &str, want: &Want| {
        folder.load_for(&format!("{SETTINGS}stratify = true\n{settings}"), want).unwrap()
    };
    let tested = |data: &Dataset, node| {
        let rows = owned(data);
        [0.0, 1.0, 2.0].map(|y| rows.iter().filter(|row| (row.1, row.2) == (y, Some(node))).count())
    };
    let sorted = load("partition = 'sorted'", &Want::new(4, 1));
    let by_node = [0, 1, 2, 3].map(|node| tested(&sorted, node));
    assert_eq!(by_node, [[20, 0, 0], [0, 20, 0], [0, 0, 20], [0, 0, 20]]);
    assert!(sorted.sites.is_none());
    let unequal = load("sizes = [1, 0, 3]", &Want::new(3, 1));
    let totals = [0, 1, 2].map(|node| tested(&unequal, node).iter().sum::<usize>());
    assert!(totals[0].abs_diff(20) <= 2 && totals[1] == 0, "{totals:?}");

    let regression = Want { regression: true, ..Want::new(2, 1) };
    let data = load("partition = 'sorted'\ntarget = 1", &regression);
    let last_of_first = data.train.targets[159];
    for (_, target, node) in
        owned(&data).into_iter().filter(|row| (row.1 - last_of_first).abs() > 9.0)
    {
        assert_eq!(node, Some(u32::from(target > last_of_first)));
    }
}
