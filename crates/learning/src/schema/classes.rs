//! The classes of a stream: names that the host gives, and outputs kept for classes to come.

use std::collections::HashSet;

use meshgrad_base::names::some_of;

use super::Schema;
use crate::{Error, Result};

/// Begins the name of an output that no class has yet. No class's own name has a control character.
const SPARE: char = '\0';

impl Schema {
    /// The same features with other classes, and `spare` outputs after theirs.
    pub fn with_classes(&self, mut names: Vec<String>, spare: usize) -> Result<Self> {
        let mut seen = HashSet::new();
        for name in &names {
            if name.is_empty() || name.contains(char::is_control) {
                return Err(Error::config(format_args!(
                    "{name:?} cannot name a class; use some text without control characters"
                )));
            }
            if !seen.insert(name) {
                return Err(Error::config(format_args!("two classes are named `{name}`")));
            }
        }
        names.extend((0..spare).map(|at| format!("{SPARE}spare {at}")));
        Ok(Self { classes: names, ..self.clone() })
    }

    pub fn without_spare_classes(&self) -> Self {
        let named = self.classes.iter().filter(|name| !name.starts_with(SPARE));
        Self { classes: named.cloned().collect(), ..self.clone() }
    }

    /// The target that stands for the class of this name.
    pub fn class_index(&self, name: &str) -> Result<f32> {
        let found = self.classes.iter().position(|class| class == name);
        found.map(|class| class as f32).ok_or_else(|| match self.classes.is_empty() {
            true => {
                Error::input(format_args!("`{name}` is a class, but the model predicts a number"))
            }
            false => Error::input(format_args!(
                "`{name}` is not one of the classes ({}); see `Network::add_class`",
                some_of(&self.classes)
            )),
        })
    }
}
