//! The parameters that `model.start_from` gives all nodes.

use std::path::Path;

use meshgrad_formats::data::Dataset;
use meshgrad_learning::{Model, Params};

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

impl Start {
    /// Opens the model now, so that a bad path costs no wait for the data, and returns the step
    /// that fits it to the data.
    pub fn open(
        self,
        path: Option<&Path>,
    ) -> Result<impl FnOnce(&Model, &mut Dataset) -> Result<Option<Params>> + use<>> {
        let path = path.filter(|_| matches!(self, Self::Configured));
        let earlier = path.map(|path| {
            let model = TrainedModel::load(path)
                .map_err(|error| error.at(KEY).of_kind(ErrorKind::Config))?;
            Ok((format!("{KEY} ({})", path.display()), model))
        });
        let earlier = match &self {
            Self::Given(model) => Some(("the model given to `start_from`".into(), model.clone())),
            _ => earlier.transpose()?,
        };
        Ok(move |model: &Model, data: &mut Dataset| match (self, earlier) {
            (Self::Recorded(Some(params)), _) if !model.admits(&params) => {
                Err(Error::input("the recorded start does not fit the model"))
            }
            (Self::Recorded(params), _) => Ok(params),
            (Self::Earlier(earlier), _) => {
                Ok(earlier.carry_over(model, &data.schema, &mut Vec::new()).ok())
            }
            (_, None) => Ok(None),
            (_, Some((source, earlier))) => {
                let mut warnings = Vec::new();
                let params =
                    earlier.carry_over(model, &data.schema, &mut warnings).map_err(|why| {
                        Error::config(format_args!("{source} cannot be continued from: {why}"))
                    })?;
                data.warnings.extend(warnings.iter().map(|warning| format!("{source}: {warning}")));
                Ok(Some(params))
            }
        })
    }
}
