//! The `predict` command.

use std::io::{self, IsTerminal};
use std::path::PathBuf;

use meshgrad::{Predictions, TrainedModel, spreadsheet_text};

use crate::failure::Done;
use crate::text;

#[derive(clap::Args)]
pub struct Arguments {
    /// A result folder, or its model.safetensors
    dir: PathBuf,
    /// Rows in the form that the model was trained on; columns are matched by name
    data: PathBuf,
    /// The true labels, when they are in a file of their own (IDX or NumPy)
    #[arg(long, value_name = "FILE")]
    labels: Option<PathBuf>,
    /// The site that the rows are of, for a model with `model.site_intercepts`
    #[arg(long, value_name = "NAME")]
    site: Option<String>,
}

pub fn predict(arguments: &Arguments) -> Done {
    let mut model = TrainedModel::load(&arguments.dir)?;
    if let Some(site) = &arguments.site {
        model = model.at_site(site)?;
    }
    let predictions = model.predict_file(&arguments.data, arguments.labels.as_deref())?;
    predictions.warnings().iter().for_each(|warning| log::warn!("{warning}"));
    write(&predictions, model.classes()).map_err(|error| match error.into_kind() {
        csv::ErrorKind::Io(error) => error,
        other => io::Error::other(format!("{other:?}")),
    })?;

    let scores = [
        ("error", predictions.error()),
        ("RMSE", predictions.rmse()),
        ("R^2", predictions.r_squared()),
    ];
    let scores: Vec<_> = scores
        .iter()
        .filter_map(|(name, score)| Some(format!("{name} {}", text::figure((*score)?, 4))))
        .collect();
    if !scores.is_empty() {
        text::remark(format_args!(
            "{} on {} rows with a target",
            scores.join(", "),
            text::count(predictions.scored_rows())
        ));
    }
    Ok(())
}

fn write(predictions: &Predictions, classes: &[String]) -> csv::Result<()> {
    let mut out = csv::Writer::from_writer(io::stdout().lock());
    // A file gets each label as it is, and a terminal must not obey one.
    let on_terminal = io::stdout().is_terminal();
    let shown = |cell: String| if on_terminal { text::without_codes(&cell) } else { cell };
    let by_class = predictions.probabilities().or(predictions.scores());
    let kind = if predictions.scores().is_some() { "score" } else { "probability" };
    let columns =
        classes.iter().filter(|_| by_class.is_some()).map(|class| format!("{kind}_{class}"));
    let files = predictions.files();
    out.write_record(
        ["prediction".into()]
            .into_iter()
            .chain(columns)
            .chain(files.map(|_| "file".into()))
            .map(shown),
    )?;
    let values = predictions.values().unwrap_or_default().iter().map(f32::to_string);
    let labels = predictions
        .labels()
        .unwrap_or_default()
        .into_iter()
        .map(|label| spreadsheet_text(label).into());
    for (row, prediction) in values.chain(labels).enumerate() {
        let shares =
            by_class.iter().flat_map(|all| all.row(row)).map(|share| format!("{share:.6}"));
        let file = files.map(|files| spreadsheet_text(&files[row]).into());
        out.write_record([prediction].into_iter().chain(shares).chain(file).map(shown))?;
    }
    Ok(out.flush()?)
}
