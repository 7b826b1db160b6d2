//! Which node gets each user, when a file such as LEAF's groups its rows by user.

use std::collections::HashMap;

use super::names::sort_names;
use super::raw::{Coded, Raw, Remarks};
use super::{DataConfig, Partition, Want};

/// The node of each user, by name. It is empty if the users can go to nodes as a partition column's
/// values do.
pub(super) struct Users(HashMap<String, String>);

impl Users {
    /// Leaves the rows with sites that fit the graph, or with none if the settings share them out in
    /// another way.
    pub fn place(
        raw: &mut Raw,
        config: &DataConfig,
        want: &Want,
        remarks: &mut Remarks,
    ) -> Option<Self> {
        let partitioned = config.partition.is_some_and(|kind| kind != Partition::Column);
        raw.sites.take_if(|_| partitioned || !config.sizes.is_empty());
        let sites = raw.sites.as_ref()?;
        let nodes: Vec<_> = (0..want.nodes).map(|node| want.name(node)).collect();
        let (count, mut users) = (sites.names.len(), sites.names.clone());
        if !sites.positions_in(&nodes).contains(&None)
            || (count <= want.nodes && want.names.is_none())
        {
            users.clear();
        } else if count > want.nodes {
            remarks.warn(format!(
                "the {count} users are dealt out whole among {} nodes; set `topology.nodes = {count}` \
                 to make each a node",
                want.nodes
            ));
        } else {
            remarks.warn(
                "the users are not the graph's nodes by name, so they go to them in sorted order",
            );
        }
        sort_names(&mut users);
        let users = Self(users.into_iter().zip(nodes.into_iter().cycle()).collect());
        users.rename(raw);
        Some(users)
    }

    /// Puts each user's node in place of the user.
    pub fn rename(&self, raw: &mut Raw) {
        if let Some(Coded { names, codes }) = raw.sites.as_ref().filter(|_| !self.0.is_empty()) {
            raw.sites =
                Some(codes.iter().map(|&code| self.0.get(&names[code? as usize])).collect());
        }
    }
}
