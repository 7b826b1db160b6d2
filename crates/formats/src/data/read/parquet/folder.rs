//! One table in a folder of Parquet files, as Spark, Dask and pandas's `partition_cols` write it.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use meshgrad_base::names::some_of;
use percent_encoding::percent_decode_str;

use super::append;
use crate::bytes::read_stored;
use crate::data::limits::Allowance;
use crate::data::read::columnar::{Leaf, Meaning, Pandas, Value};
use crate::data::read::split::Split;
use crate::data::read::{Content, Context, columnar};
use crate::decoder::guarded;
use crate::{Error, Result};

/// The folder's value for rows that have none.
const NO_VALUE: &[u8] = b"__HIVE_DEFAULT_PARTITION__";

/// A folder that is named `key=value` holds a column that its files leave out.
fn keys(file: &Path) -> Vec<(&str, &str)> {
    file.parent()
        .into_iter()
        .flatten()
        .filter_map(|folder| folder.to_str()?.split_once('='))
        .collect()
}

pub(in crate::data::read) fn read_folder(
    root: &Path,
    files: Vec<PathBuf>,
    context: &mut Context,
) -> Result<Content> {
    let mut files: Vec<_> = files
        .into_iter()
        .filter(|file| file.extension().is_some_and(|end| end == "parquet"))
        .collect();
    files.sort_unstable();
    let split = |file: &PathBuf| {
        file.iter()
            .filter_map(|part| part.to_str())
            .filter(|part| !part.contains('='))
            .find_map(Split::within)
    };
    if files.iter().map(split).collect::<BTreeSet<_>>().len() > 1 {
        return Err(Error::input(format_args!(
            "the files ({}) are different splits; name them in `data.path` and `data.test_path`",
            some_of(files.iter().map(|file| file.display()))
        )));
    }
    let sizes = files.iter().filter_map(|file| root.join(file).metadata().ok());
    let mut allowance = Allowance::for_file(sizes.map(|metadata| metadata.len()).sum());
    let first = files.first().ok_or_else(|| Error::input("the folder holds no .parquet file"))?;
    let by_folder =
        keys(first).into_iter().map(|(key, _)| Leaf::new(key.into(), Meaning::Count, false, false));
    let (mut by_folder, mut leaves, mut pandas) =
        (by_folder.collect::<Vec<_>>(), Vec::new(), Pandas::parse(None));
    for file in &files {
        let add = || {
            let keys = keys(file);
            if !by_folder.iter().map(|leaf| &*leaf.name).eq(keys.iter().map(|&(key, _)| key)) {
                return Err(Error::input("its folders name other columns than those before it"));
            }
            let rows;
            (rows, pandas) =
                append(read_stored(&root.join(file))?.into(), &mut leaves, &mut allowance)?;
            allowance.take_cells(rows, keys.len())?;
            for (leaf, (_, value)) in by_folder.iter_mut().zip(keys) {
                let text: Vec<_> = percent_decode_str(value).collect();
                let value = if text == NO_VALUE { Value::Null } else { Value::Bytes(&text) };
                (0..rows).try_for_each(|_| leaf.add_row(&[value], &mut allowance))?;
            }
            Ok(())
        };
        guarded(add).map_err(|error| error.at(file.display()))?;
    }
    context.remarks.note(format!("{} Parquet files are read as one table", files.len()));
    by_folder.retain(|key| leaves.iter().all(|leaf| leaf.name != key.name));
    by_folder.extend(leaves);
    columnar::table(by_folder, &pandas, context)
}
