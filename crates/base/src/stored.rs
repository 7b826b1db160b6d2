//! The encoding of a run's state in a checkpoint: MessagePack, with fields by name.
//!
//! Each layer's `stored.rs` declares the types that stand for its state. Their names are the format:
//! a field may be added, and reads as its default from older files, but none may change its name
//! or meaning without a new version.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
pub use serde_bytes::ByteBuf as Bytes;

/// Declares structs whose fields are left out when they have their default. Most of a node's do.
#[macro_export]
macro_rules! stored_structs {
    ($($(#[$doc:meta])* struct $name:ident $(<$value:ident>)? {
        $($(#[$field_doc:meta])* $field:ident: $kind:ty,)*
    })*) => {$(
        $(#[$doc])*
        #[derive(Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
        #[serde(default)]
        pub struct $name $(<$value: Default + PartialEq>)? {$(
            $(#[$field_doc])*
            #[serde(skip_serializing_if = "meshgrad_base::stored::is_default")]
            pub $field: $kind,
        )*}
    )*};
}
pub use stored_structs as stored;

pub fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// Little-endian 32-bit floats, as one byte string.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Floats(pub Bytes);

impl Floats {
    pub fn of(values: impl IntoIterator<Item = f32>) -> Self {
        Self(values.into_iter().map(f32::to_le_bytes).collect::<Vec<_>>().into_flattened().into())
    }

    pub fn values(&self) -> impl ExactSizeIterator<Item = f32> {
        self.0.as_chunks().0.iter().copied().map(f32::from_le_bytes)
    }
}

pub fn encode(value: &impl Serialize) -> Bytes {
    rmp_serde::to_vec_named(value).expect("stored types have lengths and no failing parts").into()
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    rmp_serde::from_slice(bytes).ok()
}

/// Converts every item, or gives `None` if one does not fit.
pub fn each<A, B, C: FromIterator<B>>(
    items: impl IntoIterator<Item = A>,
    convert: impl FnMut(A) -> Option<B>,
) -> Option<C> {
    items.into_iter().map(convert).collect()
}

/// Converts the item if there is one, or gives `None` if it does not fit.
pub fn maybe<A, B>(item: Option<A>, convert: impl FnOnce(A) -> Option<B>) -> Option<Option<B>> {
    item.map_or(Some(None), |item| convert(item).map(Some))
}

/// For `#[serde(with)]`: 64-bit floats as one byte string, which is as fast as copying them.
pub mod doubles {
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(values: &[f64], to: S) -> Result<S::Ok, S::Error> {
        let bytes: Vec<_> = values.iter().map(|value| value.to_le_bytes()).collect();
        to.serialize_bytes(bytes.as_flattened())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<f64>, D::Error> {
        let bytes = <&[u8]>::deserialize(from)?;
        Ok(bytes.as_chunks().0.iter().copied().map(f64::from_le_bytes).collect())
    }
}
