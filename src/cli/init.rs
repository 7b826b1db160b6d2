//! The `init` command.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::PathBuf;

use crate::failure::{Done, Failure};
use crate::text;

const STARTER: &str = include_str!("../../configs/starter.toml");

#[derive(clap::Args)]
pub struct Arguments {
    /// Where to write it, or - for standard output
    #[arg(default_value = "meshgrad.toml")]
    path: PathBuf,
}

pub fn init(Arguments { path }: &Arguments) -> Done {
    if path.as_os_str() == "-" {
        return Ok(std::io::stdout().write_all(STARTER.as_bytes())?);
    }
    File::create_new(path).and_then(|mut file| file.write_all(STARTER.as_bytes())).map_err(
        |cause| {
            Failure::Usage(match cause.kind() {
                ErrorKind::AlreadyExists => format!(
                    "{} already exists; give another name, as in `meshgrad init other.toml`",
                    path.display()
                ),
                _ => format!("cannot write {}: {cause}", path.display()),
            })
        },
    )?;
    text::remark(format_args!("Wrote {0}. Train with: meshgrad run {0}", path.display()));
    Ok(())
}
