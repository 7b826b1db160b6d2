//! One table in a folder of Parquet files, as Spark, Dask and pandas's `partition_cols` write it.

use std::collections::BTreeSet;
use std::io::Read;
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

/// Writers keep their own files under such names, as `_SUCCESS` and `_temporary`.
fn is_hidden(file: &Path) -> bool {
    let mut parts = file.iter().map(|part| part.to_string_lossy());
    parts.any(|part| part.starts_with(['_', '.']) && !part.contains('='))
}

fn is_parquet(file: &Path) -> bool {
    let mut mark = [0; 4];
    let mut read = || std::fs::File::open(file)?.read_exact(&mut mark);
    file.extension().is_some_and(|ending| ending == "parquet")
        || (file.is_file() && read().is_ok() && &mark == b"PAR1")
}

pub(in crate::data::read) fn read_folder(
    root: &Path,
    files: Vec<PathBuf>,
    context: &mut Context,
) -> Result<Content> {
    if root.join("_delta_log").is_dir() {
        return Err(Error::input(
            "this is a Delta table, whose files include deleted rows; export it as plain Parquet",
        ));
    }
    let visible = files.into_iter().filter(|file| !is_hidden(file));
    let (mut files, others): (Vec<_>, Vec<_>) =
        visible.partition(|file| is_parquet(&root.join(file)));
    if !others.is_empty() {
        let names = some_of(others.iter().map(|file| file.display()));
        context.remarks.warn(format!("these files are not Parquet, and are skipped: {names}"));
    }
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
    context.allowance = Allowance::for_file(sizes.map(|metadata| metadata.len()).sum());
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
            (rows, pandas) = append(read_stored(&root.join(file))?.into(), &mut leaves, context)?;
            let allowance = &mut context.allowance;
            allowance.take_cells(rows, keys.len())?;
            for (leaf, (_, value)) in by_folder.iter_mut().zip(keys) {
                let text: Vec<_> = percent_decode_str(value).collect();
                let value = if text == NO_VALUE { Value::Null } else { Value::Bytes(&text) };
                (0..rows).try_for_each(|_| leaf.add_row(&[value], allowance))?;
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
