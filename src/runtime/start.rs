//! The parameters that `model.start_from` gives all nodes.

use std::path::Path;

use meshgrad_formats::data::Dataset;
use meshgrad_learning::{FeatureSubset, Model, Params};

use crate::model::TrainedModel;
use crate::{Error, ErrorKind, Result};

const KEY: &str = "`model.start_from`";

/// Where a run finds its start. The model file may be gone by the time that the run is resumed or
/// replayed, or be replaced by the run's own result, so neither opens it.
#[derive(Clone, Default)]
pub(crate) enum Start {
    /// In the file that the config names, if it names one.
    #[default]
    Configured,
    /// In a model that the host program gave.
    Given(TrainedModel),
    /// In a model from before sites came or went, if it still fits the data.
    Earlier(TrainedModel),
    /// In a trace.
    Recorded(Option<Params>),
    /// Nowhere: a checkpoint has the nodes' parameters.
    Resumed,
}

/// A start whose model has been read.
pub(crate) enum OpenStart {
    Absent,
    Recorded(Params),
    Earlier(TrainedModel),
    /// With where it is from, for messages.
    Asked(String, TrainedModel),
}

impl Start {
    /// Reads the model now, so that a bad path costs no wait for the data.
    pub fn open(self, path: Option<&Path>) -> Result<OpenStart> {
        Ok(match (self, path) {
            (Self::Configured, Some(path)) => {
                let model = TrainedModel::load(path)
                    .map_err(|error| error.at(KEY).of_kind(ErrorKind::Config))?;
                OpenStart::Asked(format!("{KEY} ({})", path.display()), model)
            }
            (Self::Given(model), _) => {
                OpenStart::Asked("the model given to `start_from`".into(), model)
            }
            (Self::Earlier(model), _) => OpenStart::Earlier(model),
            (Self::Recorded(Some(params)), _) => OpenStart::Recorded(params),
            (Self::Configured | Self::Recorded(None) | Self::Resumed, _) => OpenStart::Absent,
        })
    }
}

impl OpenStart {
    /// The parameters of `model` that it stands for.
    pub fn fit(
        self,
        model: &Model,
        subset: Option<&FeatureSubset>,
        data: &mut Dataset,
    ) -> Result<Option<Params>> {
        let mut warnings = Vec::new();
        match self {
            Self::Absent => Ok(None),
            Self::Recorded(params) if model.admits(&params) => Ok(Some(params)),
            Self::Recorded(_) => Err(Error::input("the recorded start does not fit the model")),
            Self::Earlier(earlier) => {
                Ok(carry_over(&earlier, model, subset, data, &mut warnings).ok())
            }
            Self::Asked(source, earlier) => {
                let params =
                    carry_over(&earlier, model, subset, data, &mut warnings).map_err(|why| {
                        Error::config(format_args!("{source} cannot be continued from: {why}"))
                    })?;
                data.warnings.extend(warnings.iter().map(|warning| format!("{source}: {warning}")));
                Ok(Some(params))
            }
        }
    }
}

fn carry_over(
    earlier: &TrainedModel,
    model: &Model,
    subset: Option<&FeatureSubset>,
    data: &Dataset,
    warnings: &mut Vec<String>,
) -> Result<Params> {
    match subset {
        Some(subset) => {
            let wide = earlier.carry_over(&subset.whole, &data.schema, warnings)?;
            Ok(subset.narrow(model, &wide))
        }
        None => earlier.carry_over(model, &data.schema, warnings),
    }
}
