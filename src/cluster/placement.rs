//! Which worker hosts each node.

use std::collections::HashMap;

use meshgrad_base::names::some_of;
use meshgrad_graph::Graph;

use crate::{Error, Result};

/// Follows the lists of `cluster.nodes`, if there are any.
pub(super) fn place(graph: &Graph, workers: usize, lists: &[Vec<toml::Value>]) -> Result<Vec<u32>> {
    if workers > graph.nodes() {
        let nodes = graph.nodes();
        return Err(Error::config(format_args!(
            "{workers} workers cannot share {nodes} nodes; use fewer"
        )));
    }
    if lists.is_empty() {
        return Ok(meshgrad_graph::place(graph, workers));
    }
    let refuse = |cause: String| Err(Error::config(format_args!("`cluster.nodes` {cause}")));
    if lists.len() != workers || lists.iter().any(Vec::is_empty) {
        return refuse(format!("must list some nodes for each of the {workers} workers"));
    }
    let nodes = 0..graph.nodes() as u32;
    let numbers: HashMap<_, _> =
        nodes.clone().map(|node| (graph.name(node).into_owned(), node)).collect();
    let mut hosts = vec![None; graph.nodes()];
    for (list, worker) in lists.iter().zip(0..) {
        for entry in list {
            let name = entry.as_str().map_or_else(|| entry.to_string(), String::from);
            let Some(&node) = numbers.get(&name) else {
                return refuse(format!("has {entry}, which is no node of the graph"));
            };
            if hosts[node as usize].replace(worker).is_some() {
                return refuse(format!("has {entry} twice"));
            }
        }
    }
    let left: Vec<_> = nodes.filter(|&node| hosts[node as usize].is_none()).collect();
    if !left.is_empty() {
        return refuse(format!(
            "gives no worker {}",
            some_of(left.iter().map(|&node| graph.name(node)))
        ));
    }
    Ok(hosts.into_iter().flatten().collect())
}

#[test]
fn listed_nodes_go_to_their_workers_and_each_must_be_listed_once() {
    let names = ["oslo", "bodo", "alta"].map(String::from).into();
    let graph = Graph::from_edges(3, [(0, 1), (1, 2)]).with_names(names);
    let hosts = |lists: &str| {
        let config: crate::Config = format!("cluster.nodes = {lists}").parse().unwrap();
        place(&graph, 2, &config.cluster.nodes).map_err(|error| error.to_string())
    };
    assert_eq!(hosts("[['bodo'], ['alta', 'oslo']]"), Ok(vec![1, 0, 1]));
    for (lists, cause) in [
        ("[['bodo'], ['alta']]", "gives no worker oslo"),
        ("[['bodo'], ['bodo']]", "twice"),
        ("[['bodo'], ['bergen']]", "no node of the graph"),
        ("[['oslo', 'bodo', 'alta']]", "each of the 2 workers"),
    ] {
        assert!(hosts(lists).unwrap_err().contains(cause), "{lists}");
    }
}
