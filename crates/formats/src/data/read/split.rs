//! The words by which arrays and folders say that they hold training, test or validation rows.

/// In order of preference as the test set, after `Train`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Split {
    Train,
    Test,
    Validation,
}

const WORDS: [(&str, Split); 9] = [
    ("train", Split::Train),
    ("training", Split::Train),
    ("test", Split::Test),
    ("testing", Split::Test),
    ("val", Split::Validation),
    ("valid", Split::Validation),
    ("validation", Split::Validation),
    ("dev", Split::Validation),
    ("eval", Split::Validation),
];

impl Split {
    /// The split that a word in lower case stands for.
    pub fn named(word: &str) -> Option<Self> {
        WORDS.iter().find(|&&(known, _)| known == word).map(|&(_, split)| split)
    }

    /// The split in a name such as `seg_train`, `val2017` or `TestSet`.
    #[cfg(any(feature = "images", feature = "parquet"))]
    pub fn within(name: &str) -> Option<Self> {
        let name = name.to_lowercase();
        name.split(|mark: char| !mark.is_alphabetic()).find_map(|word| {
            let mut endings = ["", "set", "data", "dataset", "images"].into_iter();
            endings.find_map(|ending| Self::named(word.strip_suffix(ending)?))
        })
    }
}
