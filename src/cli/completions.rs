//! The `completions` command.

use std::io::Write;

use crate::failure::Done;

#[derive(clap::Args)]
#[command(after_help = "For bash, add to ~/.bashrc:  source <(meshgrad completions bash)")]
pub struct Arguments {
    /// The shell to complete in
    shell: clap_complete::Shell,
}

pub fn print(arguments: &Arguments, mut command: clap::Command) -> Done {
    // The generator panics if it cannot write, and a closed pipe is no error here.
    let mut script = Vec::new();
    clap_complete::generate(arguments.shell, &mut command, env!("CARGO_BIN_NAME"), &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}
