//! Parameters as a checkpoint holds them, whatever their layout in memory: layer by layer, the
//! weights of each output in turn and then the biases, without padding.

use meshgrad_base::stored::{Floats, maybe, stored};

use super::sparse::LazyPenalty;
use super::step::Carried;
use super::{Model, Params, Weights};

stored! {
    struct StoredWeights {
        values: Floats,
        velocity: Option<Floats>,
        /// Settling it instead would change the rounding of all later steps.
        penalty: Option<StoredPenalty>,
    }

    /// See [`LazyPenalty`].
    struct StoredPenalty {
        scale: f64,
        owed: f64,
        paid: Floats,
    }
}

impl Model {
    /// The place in a buffer of each stored value.
    pub(super) fn stored_order(&self) -> &[u32] {
        self.stored_order.get_or_init(|| {
            let places = self.layers.iter().flat_map(|layer| layer.weights().chain(layer.biases()));
            places.map(|place| place as u32).collect()
        })
    }

    /// `params` are any number of vectors of this model's length, end to end.
    pub fn save(&self, params: &[f32]) -> Floats {
        let order = self.stored_order();
        let mut values = Vec::with_capacity(params.len());
        for vector in params.chunks_exact(self.len()) {
            values.extend(order.iter().map(|&place| vector[place as usize]));
        }
        Floats::of(values)
    }

    /// `None` unless `stored` holds one or more whole vectors.
    pub fn load(&self, stored: &Floats) -> Option<Params> {
        let (order, mut values) = (self.stored_order(), stored.values());
        let vectors = values.len() / order.len();
        (vectors > 0 && values.len() == vectors * order.len()).then(|| {
            let mut params = Params::zeros(vectors * self.len());
            for vector in params.make_mut().chunks_exact_mut(self.len()) {
                order
                    .iter()
                    .zip(&mut values)
                    .for_each(|(&place, value)| vector[place as usize] = value);
            }
            params
        })
    }
}

impl Weights {
    pub fn save(&self, model: &Model) -> StoredWeights {
        let (carried, lazy) = (self.carried.as_deref(), self.lazy());
        let (scale, owed, paid) = (lazy.scale, lazy.owed, Floats::of(lazy.paid.iter().copied()));
        StoredWeights {
            values: model.save(&self.params),
            velocity: carried.and_then(|carried| Some(model.save(carried.velocity.as_ref()?))),
            penalty: (lazy.is_pending() || !lazy.paid.is_empty()).then_some(StoredPenalty {
                scale,
                owed,
                paid,
            }),
        }
    }

    pub fn load(stored: StoredWeights, model: &Model) -> Option<Self> {
        let velocity = maybe(stored.velocity, |velocity| model.load(&velocity))?;
        let lazy = maybe(stored.penalty, |StoredPenalty { scale, owed, paid }| {
            model.layers[0].sparse.then(|| LazyPenalty {
                scale,
                owed,
                paid: paid.values().collect(),
            })
        })?;
        let carried = (velocity.is_some() || lazy.is_some())
            .then(|| Box::new(Carried { lazy: lazy.unwrap_or_default(), velocity }));
        Some(Self { params: model.load(&stored.values)?, carried })
    }
}
