//! What commands that take a while have in common: a bar on a terminal, and Ctrl-C.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use signal_hook::consts::{SIGINT, SIGTERM};

/// The shell's status for a process that a second Ctrl-C ends at once.
const INTERRUPTED: i32 = 130;

/// A flag that the first SIGINT or SIGTERM sets. A second one ends the process.
pub fn interruption() -> std::io::Result<Arc<AtomicBool>> {
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register_conditional_shutdown(signal, INTERRUPTED, interrupted.clone())?;
        signal_hook::flag::register(signal, interrupted.clone())?;
    }
    Ok(interrupted)
}

/// A bar on stderr, which shows only on a terminal and leaves nothing behind.
pub fn bar(length: Option<u64>, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the templates are valid");
    let bar = length.map_or_else(ProgressBar::no_length, ProgressBar::new);
    bar.with_style(style).with_finish(ProgressFinish::AndClear)
}

/// Follows a command that is made of many runs.
pub struct Countdown {
    bar: ProgressBar,
    interrupted: Arc<AtomicBool>,
}

impl Countdown {
    pub fn new() -> std::io::Result<Self> {
        let bar = bar(Some(0), "{bar:24} {human_pos}/{human_len} {msg}, {eta} left");
        Ok(Self { bar, interrupted: interruption()? })
    }

    /// Breaks once the user has interrupted.
    pub fn show(&mut self, what: &'static str, done: u64, all: u64) -> ControlFlow<()> {
        self.bar.set_length(all);
        self.bar.set_position(done);
        self.bar.set_message(what);
        match self.interrupted.load(Ordering::Relaxed) {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(()),
        }
    }

    /// Clears the bar, and returns whether the user interrupted.
    pub fn finish(self) -> bool {
        self.interrupted.load(Ordering::Relaxed)
    }
}
