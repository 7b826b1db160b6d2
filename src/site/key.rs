//! A site's identity: an Ed25519 key pair.

use std::fs::OpenOptions;
use std::io::{ErrorKind, Write};
use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};
use ring::rand::{SecureRandom, SystemRandom};
use ring::signature::{Ed25519KeyPair, KeyPair};
use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// Sets a private key apart, so that one is never taken for a public key and handed out.
const PRIVATE_MARK: &str = "meshgrad-private-key:";
/// What comes before the 32 bytes of a key in DER, by RFC 8410.
const PKCS8_PREFIX: [u8; 16] = [48, 46, 2, 1, 0, 48, 5, 6, 3, 43, 101, 112, 4, 34, 4, 32];
const SPKI_PREFIX: [u8; 12] = [48, 42, 48, 5, 6, 3, 43, 101, 112, 3, 33, 0];

/// A site's private key. Its text form, which [`FromStr`](std::str::FromStr) reads, is that of a key file.
#[derive(Clone)]
pub struct SiteKey([u8; 32]);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct PublicKey(pub [u8; 32]);

impl SiteKey {
    /// A new key, from the system's source of randomness.
    pub fn generate() -> Result<Self> {
        let mut seed = [0; 32];
        SystemRandom::new()
            .fill(&mut seed)
            .map_err(|_| Error::failed("the system gives no randomness"))?;
        Ok(Self(seed))
    }

    /// Reads a key file. If there is none, it first makes one that only its owner can read.
    pub fn create(path: impl AsRef<Path>) -> Result<Self> {
        let (path, key) = (path.as_ref(), Self::generate()?);
        let mut options = OpenOptions::new();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        match options.write(true).create_new(true).open(path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Self::load(path),
            opened => {
                let text = format!("{PRIVATE_MARK}{}\n", BASE64_STANDARD.encode(key.0));
                let written = opened
                    .and_then(|mut file| file.write_all(text.as_bytes()).and(file.sync_all()));
                written.map_err(|cause| Error::writing(path, cause))?;
                Ok(key)
            }
        }
    }

    pub(super) fn load(path: &Path) -> Result<Self> {
        let text = std::fs::read_to_string(path).map_err(|cause| {
            Error::reading(path, format_args!("{cause}; make a key with `meshgrad key`"))
        })?;
        text.parse().map_err(|error: Error| error.at(path.display()))
    }

    /// The public key, which this site's neighbors list.
    pub fn public(&self) -> String {
        self.public_key().to_string()
    }

    pub(super) fn public_key(&self) -> PublicKey {
        let pair = Ed25519KeyPair::from_seed_unchecked(&self.0).expect("any 32 bytes are a seed");
        PublicKey(pair.public_key().as_ref().try_into().expect("a public key has 32 bytes"))
    }

    pub(super) fn to_der(&self) -> Vec<u8> {
        [&PKCS8_PREFIX[..], &self.0].concat()
    }
}

impl std::str::FromStr for SiteKey {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let seed = text.trim().strip_prefix(PRIVATE_MARK).and_then(decode);
        seed.map(Self).ok_or_else(|| Error::input("this is not a key that `meshgrad key` made"))
    }
}

impl std::fmt::Debug for SiteKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("SiteKey").field("public", &self.public()).finish_non_exhaustive()
    }
}

fn decode(text: &str) -> Option<[u8; 32]> {
    BASE64_STANDARD.decode(text).ok()?.try_into().ok()
}

impl PublicKey {
    pub fn parse(text: &str) -> Option<Self> {
        decode(text.trim()).map(Self)
    }

    pub fn to_der(self) -> Vec<u8> {
        [&SPKI_PREFIX[..], &self.0].concat()
    }

    pub fn from_der(der: &[u8]) -> Option<Self> {
        der.strip_prefix(&SPKI_PREFIX)?.try_into().ok().map(Self)
    }
}

impl std::fmt::Display for PublicKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&BASE64_STANDARD.encode(self.0))
    }
}
