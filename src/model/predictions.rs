//! What a trained model says about some rows.

use std::sync::Arc;

use meshgrad_formats::data::Unseen;
use meshgrad_learning::rows::{Table, Task, all_finite};
use meshgrad_learning::schema::Schema;
use meshgrad_learning::{Model, Tally, predicted_class};
use ndarray::{Array2, ArrayView2};

use crate::{Error, Result};

/// One prediction a row, in the rows' order, and their score if the true targets were given.
#[derive(Clone, Debug)]
pub struct Predictions {
    schema: Arc<Schema>,
    /// Empty in a regression.
    classes: Vec<usize>,
    /// Empty in a classification.
    values: Vec<f32>,
    probabilities: Option<Array2<f32>>,
    scores: Option<Array2<f32>>,
    tally: Tally,
    warnings: Vec<String>,
    files: Option<Vec<String>>,
}

impl Predictions {
    pub(super) fn new(
        model: &Model,
        params: &[f32],
        schema: &Arc<Schema>,
        table: &Table,
    ) -> Result<Self> {
        let (mut classes, mut values, mut probabilities) = (Vec::new(), Vec::new(), Vec::new());
        let has_scores = model.task != Task::Regression && !model.criterion.has_probabilities();
        let mut scores = Vec::new();
        let (count, mut overflowed) = (model.outputs(), None);
        model.visit_outputs(params, table, &mut (0..table.len()), &mut |row, lines, spare| {
            let outputs = &lines.as_flattened()[..count];
            overflowed = overflowed
                .or((!(all_finite(outputs) && model.criterion.prediction(outputs[0]).is_finite()))
                    .then_some(row));
            match model.task {
                Task::Regression => values.push(model.criterion.prediction(outputs[0])),
                Task::Classes(_) => classes.push(predicted_class(outputs)),
            }
            model.criterion.probabilities(model.kernel, lines, count, spare, &mut probabilities);
            match outputs {
                _ if !has_scores => {}
                &[second] => scores.extend([-second, second]),
                all => scores.extend(all),
            }
        });
        if let Some(row) = overflowed {
            return Err(Error::input(format_args!(
                "the model's output for the row at index {row} is not finite; \
                 check that its values are in the training data's units"
            )));
        }
        if classes.len() + values.len() < table.len() {
            return Err(Error::config(
                "a custom model predicts by its `Model::predict`, which is absent from a file, gave \
                 nothing or had the wrong shape; use `TrainedModel::parameters`",
            ));
        }
        let matrix = |values| {
            Array2::from_shape_vec((table.len(), schema.classes().len()), values)
                .expect("each row has a value a class")
        };
        let probabilities = model.criterion.has_probabilities().then(|| matrix(probabilities));
        let scores = has_scores.then(|| matrix(scores));
        let (schema, tally) = (schema.clone(), Tally::default());
        Ok(Self {
            schema,
            classes,
            values,
            probabilities,
            scores,
            tally,
            warnings: Vec::new(),
            files: None,
        })
    }

    pub(super) fn scored(self, tally: Tally, Unseen { warnings, files, .. }: Unseen) -> Self {
        Self { tally, warnings, files, ..self }
    }

    /// Each row's file within its folder or archive, if the rows are images.
    pub fn files(&self) -> Option<&[String]> {
        self.files.as_deref()
    }

    /// The number of rows.
    pub fn len(&self) -> usize {
        self.classes.len() + self.values.len()
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The name of each row's class; `None` for a regression.
    pub fn labels(&self) -> Option<Vec<&str>> {
        let names = self.schema.classes();
        Some(self.class_indices()?.iter().map(|&class| names[class].as_str()).collect())
    }

    /// Each row's class, as an index into [`TrainedModel::classes`](super::TrainedModel::classes);
    /// `None` for a regression.
    pub fn class_indices(&self) -> Option<&[usize]> {
        (!self.is_regression()).then_some(&self.classes)
    }

    /// Each row's predicted number; `None` for a classification.
    pub fn values(&self) -> Option<&[f32]> {
        self.is_regression().then_some(&self.values)
    }

    /// Probabilities, as rows by classes; `None` for an SVM or a regression.
    pub fn probabilities(&self) -> Option<ArrayView2<'_, f32>> {
        self.probabilities.as_ref().map(|matrix| matrix.view())
    }

    /// An SVM's scores, as rows by classes; `None` for any other model.
    ///
    /// The highest wins. A score is positive on the class's side of its boundary, and 1 at the
    /// margin. With two classes, one is the negative of the other.
    pub fn scores(&self) -> Option<ArrayView2<'_, f32>> {
        self.scores.as_ref().map(|matrix| matrix.view())
    }

    /// The number of rows that had a true target, and count in the scores.
    pub fn scored_rows(&self) -> usize {
        self.tally.rows as usize
    }

    /// The share of scored rows that a classifier got wrong.
    pub fn error(&self) -> Option<f64> {
        self.tally.error().filter(|_| !self.is_regression())
    }

    /// A regression's root mean squared error on the scored rows.
    pub fn rmse(&self) -> Option<f64> {
        self.tally.rmse().filter(|_| self.is_regression())
    }

    /// The share of the scored targets' variance that a regression explains, if they vary.
    pub fn r_squared(&self) -> Option<f64> {
        self.tally.r_squared()
    }

    /// What was odd about the file, such as labels or levels that training never saw.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    fn is_regression(&self) -> bool {
        self.schema.classes().is_empty()
    }
}
