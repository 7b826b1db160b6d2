//! The experiments of the source paper, with each of its claims put to the test.

mod claims;
mod findings;

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use super::grid::Grid;
use super::sweep::Sweep;
use crate::results::folder::ResultFolder;
use crate::results::report::Page;
use crate::results::report::sweep::BANDS;
use crate::{Config, Error, Result};
pub use claims::Claim;
use findings::Findings;

const NOTMNIST_URL: &str = "http://yaroslavvb.com/upload/notMNIST/notMNIST_small.tar.gz";

struct Experiment {
    /// The name of its config, and of its folder.
    name: &'static str,
    title: &'static str,
    config: &'static str,
    findings: fn(&Grid) -> Findings,
}

macro_rules! experiment {
    ($name:literal, $title:literal, $findings:path) => {
        Experiment {
            name: $name,
            title: $title,
            config: include_str!(concat!("../../../../configs/paper/", $name, ".toml")),
            findings: $findings,
        }
    };
}

const EXPERIMENTS: [Experiment; 6] = [
    experiment!("1-consensus", "Consensus", findings::consensus),
    experiment!("2-error", "Prediction error", findings::error),
    experiment!("3-nodes", "More nodes", findings::nodes),
    experiment!("4-notmnist", "notMNIST", findings::notmnist),
    experiment!("5-lemma", "Lemma 1", findings::lemma),
    experiment!("6-averaging", "Averaging probability", findings::averaging),
];

/// Runs the six experiments in `configs/paper`, each as a [`Sweep`] in a folder of its own.
#[derive(Clone, Debug, Default)]
#[must_use = "the experiments do nothing until they are run"]
pub struct Paper {
    notmnist: Option<PathBuf>,
    seeds: Option<u32>,
    overwrite: bool,
}

impl Paper {
    /// The folder or archive of notMNIST_small. Without it, that experiment is skipped.
    pub fn notmnist(self, path: impl Into<PathBuf>) -> Self {
        Self { notmnist: Some(path.into()), ..self }
    }

    /// Seeds for each case, in place of the configs' 10.
    pub fn seeds(self, seeds: u32) -> Self {
        Self { seeds: Some(seeds), ..self }
    }

    /// Whether to start afresh. By default the runs that the folder holds are kept.
    pub fn overwrite(self, overwrite: bool) -> Self {
        Self { overwrite, ..self }
    }

    /// Writes `report.html` and the figures to `dir`, and returns the claims with what was found.
    /// `progress` is as for [`Sweep::run_with`]; if it breaks, there are no claims.
    pub fn run_with(
        &self,
        dir: impl AsRef<Path>,
        mut progress: impl FnMut(u64, u64) -> ControlFlow<()>,
    ) -> Result<Vec<Claim>> {
        let dir = dir.as_ref();
        let continues = self.overwrite || dir.join(EXPERIMENTS[0].name).is_dir();
        let configs = EXPERIMENTS
            .iter()
            .map(|experiment| self.config(experiment))
            .collect::<Result<Vec<_>>>()?;
        if continues { ResultFolder::open(dir) } else { ResultFolder::create(dir) }?;
        let sizes = configs
            .iter()
            .flatten()
            .map(|config| Ok(Grid::new(config)?.files.runs().count() as u64));
        let (all, mut before) = (sizes.sum::<Result<u64>>()?, 0);

        let mut found = Vec::new();
        for (experiment, config) in EXPERIMENTS.iter().zip(configs) {
            let Some(config) = config else {
                found.push(Findings::skipped(format!(
                    "get {NOTMNIST_URL} and name it, or its folder, with --notmnist"
                )));
                continue;
            };
            let sweep = Sweep::new(config).overwrite(self.overwrite);
            let (outcome, grid) = sweep
                .execute(&dir.join(experiment.name), &mut |done, _| progress(before + done, all))?;
            if let Some(failure) = outcome.failures.first() {
                return Err(Error::failed(failure).at(experiment.name));
            } else if outcome.done < outcome.runs {
                return Ok(Vec::new());
            }
            before += outcome.runs as u64;
            found.push((experiment.findings)(&grid));
        }
        write_page(dir, found)
    }

    fn config(&self, experiment: &Experiment) -> Result<Option<Config>> {
        let mut config: Config = experiment.config.parse()?;
        if let Some(seeds) = self.seeds {
            config.set_value("sweep.seeds", seeds.into())?;
        }
        if config.data.path.is_some() {
            let Some(path) = &self.notmnist else { return Ok(None) };
            config.data.path =
                Some(path.canonicalize().map_err(|cause| Error::reading(path, cause))?);
        }
        Ok(Some(config))
    }
}

fn write_page(dir: &Path, mut found: Vec<Findings>) -> Result<Vec<Claim>> {
    let mut claims = Vec::new();
    for (experiment, findings) in (1..).zip(&mut found) {
        claims.extend(findings.claims.drain(..).map(|claim| Claim { experiment, ..claim }));
    }
    let lead = "Results are the mean ± the standard deviation over the seeds, on the actor engine. \
                A comparison holds if it does by more than two standard errors, seed against seed.";
    let mut page = Page::new("The paper's experiments", lead);
    let row = |claim: &Claim| {
        vec![
            claim.experiment.to_string(),
            claim.claim.clone(),
            claim.result.clone(),
            claim.verdict.into(),
        ]
    };
    page.prose_table(&["", "The paper", "Result", "Verdict"], claims.iter().map(row));
    let titles: Vec<_> = EXPERIMENTS
        .iter()
        .map(|experiment| format!("{}/ ({})", experiment.name, experiment.title))
        .collect();
    page.section(
        "Figures",
        &format!(
            "{BANDS} Each experiment has a fuller report in its folder: {}.",
            titles.join(", ")
        ),
    );
    page.figures(found.into_iter().flat_map(|findings| findings.figures));
    page.write(dir)?;
    Ok(claims)
}
