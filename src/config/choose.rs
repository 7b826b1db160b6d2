//! Settings that follow from the data, where the user left them open.

use meshgrad_base::notation::counted;
use meshgrad_formats::data;
use meshgrad_formats::data::{ColumnRef, Partition, Survey};
use meshgrad_learning::ModelKind;

use super::Config;
use crate::Result;

/// Small data gets fewer nodes than the default, so that each has about this many rows: enough for
/// its own figures to mean something.
const ROWS_PER_NODE: usize = 20;

/// A key that was set, and why.
type Choice = (&'static str, String);

impl Config {
    /// Reads the data file and sets those of `data.target`, `model.kind` and `topology.nodes` that
    /// were left open: a target of measurements gets a regression, and the nodes are those that the
    /// rows name, or else as many as suit the rows. Returns each key that it set, with the reason.
    ///
    /// A config that was [loaded](Self::load) from a file keeps the defaults wherever they can
    /// train. The rows are kept for the next run or inspection, unless a setting changes first.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// # let path = folder.path().join("prices.csv");
    /// # std::fs::write(&path, "area,price\n50,210.5\n70,280.0\n90,365.5\n120,470.0\n")?;
    /// let mut config = meshgrad::Config::default();
    /// config.set(&format!("data.path={}", path.display()))?;
    /// for (key, reason) in config.choose_from_data()? {
    ///     println!("{key}: {reason}");
    /// }
    /// assert!(config.to_toml().contains("lasso"));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn choose_from_data(&mut self) -> Result<Vec<(&'static str, String)>> {
        self.check().map_err(|error| self.locate(error))?;
        if let Some(files) = self.data.site_files() {
            (self.data.path, self.data.paths) = (None, files);
        }
        if !self.data.paths.is_empty() {
            return self.choose_from_site_files();
        }
        if self.origin.path.is_some() && !self.leaves_model_open() && !self.leaves_nodes_open() {
            return Ok(Vec::new());
        }
        let found = data::survey(&self.data).map_err(|error| self.locate(error))?;
        let Some((survey, rows)) = found else { return Ok(Vec::new()) };
        let choices =
            [self.choose_target(&survey), self.choose_model(&survey), self.choose_nodes(&survey)];
        rows.keep_for(&self.data);
        self.read_ahead = rows;
        Ok(choices.into_iter().flatten().collect())
    }

    /// There is a node for each file, and the largest file tells the most about the target.
    fn choose_from_site_files(&mut self) -> Result<Vec<Choice>> {
        let mut choices = Vec::new();
        let sizes =
            self.data.paths.iter().filter_map(|path| Some((path.metadata().ok()?.len(), path)));
        let path = sizes.max().map(|largest| largest.1.clone());
        if path.is_some() && self.leaves_model_open() && self.data.labels.is_none() {
            let one = data::DataConfig { path, paths: Vec::new(), ..self.data.clone() };
            if let Some((survey, _)) = data::survey(&one).map_err(|error| self.locate(error))? {
                choices.extend(
                    self.choose_target(&survey).into_iter().chain(self.choose_model(&survey)),
                );
            }
        }
        if self.leaves_nodes_open() {
            self.topology.nodes = Some(self.data.paths.len());
            choices.push(("topology.nodes", "one for each file".into()));
        }
        Ok(choices)
    }

    fn leaves_model_open(&self) -> bool {
        match self.model.kind {
            ModelKind::Softmax => !self.spells_out("model.kind"),
            ModelKind::Mlp => !self.model.regression && !self.spells_out("model.regression"),
            _ => false,
        }
    }

    fn leaves_nodes_open(&self) -> bool {
        let topology = &self.topology;
        let sizes = [topology.nodes, topology.rows, topology.columns];
        self.peer.is_none() && sizes == [None; 3] && topology.resolved().nodes.is_some()
    }

    fn choose_target(&mut self, survey: &Survey) -> Option<Choice> {
        let name = survey.target.as_deref().filter(|_| self.origin.path.is_none())?;
        let reason = match self.data.target {
            Some(ColumnRef::Name(_)) => return None,
            Some(ColumnRef::Position(position)) => format!("it is column {position}"),
            None => "no other column was named".into(),
        };
        self.data.target = Some(name.into());
        Some(("data.target", reason))
    }

    fn choose_model(&mut self, survey: &Survey) -> Option<Choice> {
        let targets =
            survey.targets.as_ref().filter(|it| it.distinct > 0 && self.leaves_model_open())?;
        if self.origin.path.is_some() && !targets.need_regression {
            return None;
        }
        let reason = match targets.are_measurements {
            true => "a regression, as the target's numbers look like measurements".into(),
            false => format!(
                "a classifier, as the target's {} look like classes",
                counted(targets.distinct, "value")
            ),
        };
        if self.model.kind == ModelKind::Mlp {
            self.model.regression = targets.are_measurements;
            return Some(("model.regression", reason));
        }
        if targets.are_measurements {
            self.model.kind = ModelKind::Lasso;
        }
        Some(("model.kind", reason))
    }

    fn choose_nodes(&mut self, survey: &Survey) -> Option<Choice> {
        let usual = self.leaves_nodes_open().then(|| self.topology.nodes())?;
        let (data, from_file) = (&self.data, self.origin.path.is_some());
        let by_site =
            data.sizes.is_empty() && data.partition.is_none_or(|p| p == Partition::Column);
        let (nodes, reason) = match survey.sites.filter(|&sites| by_site && sites > 0) {
            Some(sites) if from_file && data.column.is_some() && sites <= usual => return None,
            Some(sites) if data.column.is_some() => {
                (sites, "one for each value of `data.column`".into())
            }
            Some(sites) => (sites, "one for each user".into()),
            None if from_file => return None,
            None if !data.sizes.is_empty() => {
                (data.sizes.len(), "one for each of `data.sizes`".into())
            }
            None => {
                let rows = survey.train_rows;
                let fewest = (rows / ROWS_PER_NODE).clamp(rows.clamp(1, 2), usual);
                let nodes = (fewest..usual).find(|&nodes| self.allows(nodes)).unwrap_or(usual);
                (
                    nodes,
                    format!("about {} each", counted((rows + nodes / 2) / nodes, "training row")),
                )
            }
        };
        self.topology.nodes = Some(nodes);
        Some(("topology.nodes", reason))
    }

    /// Whether the other settings, such as a degree or a node that is to crash, fit so many nodes.
    fn allows(&self, nodes: usize) -> bool {
        let mut topology = self.topology.clone();
        topology.nodes = Some(nodes);
        topology.check().and_then(|()| self.check_nodes(nodes)).is_ok()
    }
}
