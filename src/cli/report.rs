//! The `report` command.

use std::io::Write;
use std::path::PathBuf;

use crate::failure::Done;

#[derive(clap::Args)]
pub struct Arguments {
    /// The result folder of a run or a sweep
    dir: PathBuf,
}

pub fn report(arguments: &Arguments) -> Done {
    let page = meshgrad::write_report(&arguments.dir)?;
    Ok(writeln!(std::io::stdout(), "{}", page.display())?)
}
