//! Gives each training and test row its node.

use std::collections::BTreeMap;

use meshgrad_learning::schema::Schema;

use super::selection::Selection;
use crate::Result;
use crate::data::owners::Sites;
use crate::data::partition::{self, Pool};
use crate::data::raw::Remarks;
use crate::data::summary::Summary;
use crate::data::{DataConfig, Want};

pub(super) struct Shares {
    /// Each node's training rows in this process.
    pub rows: Vec<u32>,
    pub test_nodes: Vec<Option<u32>>,
    /// The names of the sites, if the rows came with their nodes.
    pub sites: Option<BTreeMap<u32, String>>,
}

/// Pooled rows are put in the order of their nodes, and their sites' scales added to `summary`.
pub(super) fn among_nodes(
    train: &mut [Selection],
    test: &[Selection],
    summary: &mut Summary,
    schema: &Schema,
    config: &DataConfig,
    want: &Want,
    remarks: &mut Remarks,
) -> Result<Shares> {
    let [Selection { node: None, raw, rows, targets, .. }] = train else {
        return Ok(by_file(train, test, want));
    };
    let mut sites = None;
    if let Some(column) = &raw.sites {
        sites =
            Some(Sites { names: &column.names, homes: partition::homes(column, want, remarks)? });
    }
    let pool = Pool {
        rows: std::mem::take(rows),
        targets,
        sites: raw.sites.as_ref().zip(sites.as_ref()),
        task: schema.task(),
    };
    let (ordered, counts) = partition::share(config, want, pool)?;
    *rows = ordered;
    let Some(sites) = sites else {
        return Ok(Shares { rows: counts, test_nodes: Vec::new(), sites: None });
    };
    let mut rest = &rows[..];
    for (node, &count) in (0..).zip(&counts) {
        let own = rest.split_off(..count as usize).unwrap_or_default();
        summary.scales.add(node, want.nodes, raw, own);
    }
    let test_nodes =
        test.iter().flat_map(|test| sites.owners(test.raw.sites.as_ref(), &test.rows)).collect();
    Ok(Shares { rows: counts, test_nodes, sites: Some(sites.names_by_node()) })
}

fn by_file(train: &[Selection], test: &[Selection], want: &Want) -> Shares {
    let mut rows = vec![0; want.nodes];
    for selection in train {
        if let Some(node) = selection.node {
            rows[node as usize] = selection.rows.len() as u32;
        }
    }
    Shares {
        rows,
        test_nodes: test.iter().flat_map(|test| vec![test.node; test.rows.len()]).collect(),
        sites: Some((0..).zip(want.names.unwrap_or_default().iter().cloned()).collect()),
    }
}
