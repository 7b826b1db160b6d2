//! Which of the features that change a step or an average do not go together, and why. Every other
//! pair of them works.

use crate::config::Config;
use crate::node::Hooks;
use crate::{Error, Result};

#[derive(Clone, Copy)]
enum Feature {
    Tracking,
    Stream,
    OwnRule,
    Defense,
    Privacy,
}

const REFUSED: [(Feature, Feature, &str); 5] = [
    (
        Feature::Tracking,
        Feature::OwnRule,
        "trackers rest on the nodes' sum, which another rule than the mean need not keep",
    ),
    (
        Feature::Tracking,
        Feature::Defense,
        "trackers rest on the nodes' sum, which one liar can move without bound",
    ),
    (
        Feature::OwnRule,
        Feature::Defense,
        "the defense is a merge rule, and its bound holds for no other",
    ),
    (
        Feature::Stream,
        Feature::Defense,
        "its scaling is a mean over all nodes, which one liar can move without bound; scale the samples yourself, and set a step size",
    ),
    (Feature::Stream, Feature::Privacy, "the accountant needs a fixed set of rows to sample from"),
];

impl Feature {
    fn is_on(self, config: &Config, hooks: &Hooks) -> bool {
        match self {
            Self::Tracking => config.training.algorithm.always_tracks(),
            Self::Stream => config.stream.memory.is_some(),
            Self::OwnRule => hooks.aggregator.is_some(),
            Self::Defense => config.defense.is_on(),
            Self::Privacy => config.privacy.is_some(),
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Tracking => "`tracking`",
            Self::Stream => "`stream.memory`",
            Self::OwnRule => "`aggregator`",
            Self::Defense => "`defense.liars`",
            Self::Privacy => "`[privacy]`",
        }
    }
}

pub(super) fn check(config: &Config, hooks: &Hooks) -> Result<()> {
    for (first, second, reason) in REFUSED {
        if first.is_on(config, hooks) && second.is_on(config, hooks) {
            let (first, second) = (first.name(), second.name());
            return Err(Error::config(format_args!("{first} does not go with {second}: {reason}")));
        }
    }
    Ok(())
}

#[test]
fn the_manual_has_this_table() {
    let mut table = String::from("| Refused | With | Why |\n|---|---|---|\n");
    for (first, second, reason) in REFUSED {
        let reason = reason[..1].to_uppercase() + &reason[1..];
        table += &format!("| {} | {} | {reason} |\n", first.name(), second.name());
    }
    let manual = include_str!("../../docs/reference/combinations.md");
    assert!(manual.contains(&format!("{table}\n")), "the manual should say:\n{table}");
}
