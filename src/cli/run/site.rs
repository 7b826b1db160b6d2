//! Follows a process that is one site.

use std::io::IsTerminal;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use meshgrad::{Builder, Outcome, Site};

use super::REFRESH;
use crate::failure::Failure;
use crate::progress::Signals;
use crate::settings::Settings;
use crate::text;

/// Without a terminal, a line that has changed is logged at most this often.
const LOG_PERIOD: Duration = Duration::from_secs(2);

/// Runs the site to its end. SIGHUP has it read its neighbors from the config again.
pub fn follow(builder: Builder, settings: &Settings, signals: Signals) -> Result<Outcome, Failure> {
    let hung_up = Arc::<AtomicBool>::default();
    #[cfg(unix)]
    signal_hook::flag::register(signal_hook::consts::SIGHUP, hung_up.clone())?;
    let site = builder.start_site()?;
    let interrupted = signals.defer()?;
    let bar = crate::progress::bar(None, "{spinner} {elapsed}  {wide_msg}");
    let (mut logged, mut logged_at) = (String::new(), Instant::now());
    while !site.is_finished() {
        if interrupted.load(Ordering::Relaxed) {
            return Ok(site.stop().blocking()?);
        }
        if hung_up.swap(false, Ordering::Relaxed) {
            match reread(&site, settings) {
                Ok(count) => {
                    log::info!(target: "meshgrad::site", "now listing {}", text::counted(count, "neighbor"))
                }
                Err(error) => {
                    log::warn!(target: "meshgrad::site", "the neighbors stay as they were: {error}")
                }
            }
        }
        let line = text::printable(site.status());
        if std::io::stderr().is_terminal() {
            bar.set_message(line);
            bar.tick();
        } else if line != logged && logged_at.elapsed() >= LOG_PERIOD {
            log::info!(target: "meshgrad::site", "{line}");
            logged = line;
            logged_at = Instant::now();
        }
        std::thread::sleep(REFRESH);
    }
    Ok(site.wait().blocking()?)
}

fn reread(site: &Site, settings: &Settings) -> meshgrad::Result<usize> {
    let config = settings.keys.overrides.load(Some(&settings.file))?;
    let neighbors = config.neighbors().unwrap_or_default();
    site.set_neighbors(neighbors)?;
    Ok(neighbors.len())
}
