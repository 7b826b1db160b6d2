//! What commands that take a while have in common: a bar on a terminal, and Ctrl-C.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

/// A shell gives a process that a signal ended this status, plus the signal's number.
const SIGNALED: i32 = 128;

/// `timeout` and process groups deliver one stop as two signals, closer together than this. Nobody
/// presses Ctrl-C twice so fast.
const SAME_STOP: Duration = Duration::from_millis(100);
const SIGNAL_POLL: Duration = Duration::from_millis(20);

/// SIGINT and SIGTERM. Each ends the process at once, until there is work to save.
pub struct Signals {
    quits: Arc<AtomicBool>,
    interrupted: Arc<AtomicBool>,
}

impl Signals {
    /// The default action would not do, since a container's first process has none.
    pub fn new() -> std::io::Result<Self> {
        let (quits, interrupted) = (Arc::new(AtomicBool::new(true)), Arc::<AtomicBool>::default());
        for signal in [SIGINT, SIGTERM] {
            flag::register_conditional_shutdown(signal, SIGNALED + signal, quits.clone())?;
            flag::register(signal, interrupted.clone())?;
        }
        Ok(Self { quits, interrupted })
    }

    /// From now on the first stop only sets the flag that this returns. A second one still quits.
    pub fn defer(self) -> std::io::Result<Arc<AtomicBool>> {
        let interrupted = self.interrupted.clone();
        self.quits.store(false, Ordering::SeqCst);
        std::thread::Builder::new().spawn(move || {
            while !self.interrupted.load(Ordering::Relaxed) {
                std::thread::sleep(SIGNAL_POLL);
            }
            std::thread::sleep(SAME_STOP);
            self.quits.store(true, Ordering::SeqCst);
        })?;
        Ok(interrupted)
    }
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
        Ok(Self { bar, interrupted: Signals::new()?.defer()? })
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
