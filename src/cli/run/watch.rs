//! The live view of `run --watch`: curves, throughput and conflicts on the whole terminal.

use std::io::{self, Stderr};
use std::time::{Duration, Instant};

use crossbeam_channel::Receiver;
use meshgrad::notation::short;
use meshgrad::{Incident, Metrics, Network};
use ratatui::backend::CrosstermBackend;
use ratatui::crossterm::event::{self, KeyCode, KeyModifiers};
use ratatui::crossterm::{cursor, execute, terminal};
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Stylize};
use ratatui::symbols::Marker;
use ratatui::widgets::{Axis, Block, Chart, Dataset, GraphType, LineGauge};
use ratatui::{Frame, Terminal};

use super::View;
use crate::text::count;

const FRAME: Duration = Duration::from_millis(100);

/// When there are more snapshots than this, every second one goes.
const KEPT_SNAPSHOTS: usize = 1024;

/// Rates are taken over this many stretches of the run so far; shorter ones show mostly noise.
const RATE_STRETCHES: usize = 60;

pub struct Watch {
    terminal: Terminal<CrosstermBackend<Stderr>>,
    history: Vec<Metrics>,
    incidents: Receiver<Incident>,
    notice: String,
    drawn: Option<Instant>,
    /// Log lines would tear the view, so they are off while it shows.
    log_level: log::LevelFilter,
}

impl Watch {
    pub fn new(network: &Network) -> io::Result<Self> {
        let watch = Self {
            terminal: Terminal::new(CrosstermBackend::new(io::stderr()))?,
            history: Vec::new(),
            incidents: network.incidents(),
            notice: String::new(),
            drawn: None,
            log_level: log::max_level(),
        };
        log::set_max_level(log::LevelFilter::Off);
        terminal::enable_raw_mode()?;
        execute!(io::stderr(), terminal::EnterAlternateScreen)?;
        Ok(watch)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        // If the terminal is gone, there is nothing to restore.
        let _ = execute!(io::stderr(), terminal::LeaveAlternateScreen, cursor::Show);
        let _ = terminal::disable_raw_mode();
        log::set_max_level(self.log_level);
    }
}

impl View for Watch {
    fn show(&mut self, metrics: Metrics) {
        if self.history.len() == KEPT_SNAPSHOTS {
            self.history = self.history.drain(..).step_by(2).collect();
        }
        self.history.push(metrics);
    }

    fn refresh(&mut self, network: &Network) -> bool {
        if self.drawn.is_some_and(|drawn| drawn.elapsed() < FRAME) {
            return true;
        }
        self.drawn = Some(Instant::now());
        if let Some(incident) = self.incidents.try_iter().last() {
            self.notice = incident.to_string();
        }
        // Training matters more than its view, so a terminal that fails is ignored.
        let _ = self
            .terminal
            .draw(|frame| draw(frame, &self.history, network.progress(), &self.notice));
        let waiting = || event::poll(Duration::ZERO).ok()?.then(event::read)?.ok();
        !std::iter::from_fn(waiting).filter_map(|event| event.as_key_press_event()).any(|key| {
            match key.code {
                KeyCode::Char('c') => key.modifiers == KeyModifiers::CONTROL,
                code => [KeyCode::Char('q'), KeyCode::Esc].contains(&code),
            }
        })
    }
}

fn draw(
    frame: &mut Frame<'_>,
    history: &[Metrics],
    (done, total): (u64, Option<u64>),
    notice: &str,
) {
    let (line, fill) = (Constraint::Length(1), Constraint::Fill(1));
    let [head, upper, lower, foot] = Layout::vertical([line, fill, fill, line]).areas(frame.area());
    match total {
        Some(total) => {
            let gauge = LineGauge::default().ratio((done as f64 / total.max(1) as f64).min(1.0));
            let label = format!(" {} of {} updates", count(done), count(total));
            frame.render_widget(
                gauge.label(label).filled_style(Color::Cyan).unfilled_style(Color::DarkGray),
                head,
            );
        }
        None => frame.render_widget(format!(" {} updates", count(done)), head),
    }
    frame.render_widget(format!(" q stops and keeps the results   {notice}").dim(), foot);

    let curve = |figure: fn(&Metrics) -> Option<f64>| -> Vec<_> {
        history.iter().filter_map(|row| Some((row.updates as f64, figure(row)?))).collect()
    };
    let stretches: Vec<_> =
        history.iter().rev().step_by(history.len().div_ceil(RATE_STRETCHES).max(1)).rev().collect();
    let rate = |of: fn(&Metrics) -> f64, per: fn(&Metrics) -> f64| -> Vec<_> {
        let pairs = stretches.windows(2).filter(|pair| per(pair[1]) > per(pair[0]));
        pairs
            .map(|pair| {
                (
                    pair[1].updates as f64,
                    (of(pair[1]) - of(pair[0])) / (per(pair[1]) - per(pair[0])),
                )
            })
            .collect()
    };
    let errors = [
        ("Test error", curve(|row| row.test_error)),
        ("Test RMSE", curve(|row| row.test_rmse)),
        ("Training error", curve(|row| row.train_error)),
    ];
    let error = errors.iter().find(|error| !error.1.is_empty()).unwrap_or(&errors[0]);
    let [left, middle, right] = Layout::horizontal([fill; 3]).areas(upper);
    plot(frame, left, error.0, &error.1, Scale::Snug);
    plot(frame, middle, "Objective", &curve(|row| row.objective), Scale::Snug);
    plot(frame, right, "Consensus", &curve(|row| Some(row.consensus_distance)), Scale::Logarithmic);
    let [left, right] = Layout::horizontal([fill; 2]).areas(lower);
    plot(
        frame,
        left,
        "Updates a second",
        &rate(|row| row.updates as f64, |row| row.seconds),
        Scale::Zeroed,
    );
    plot(
        frame,
        right,
        "Conflicts an update",
        &rate(|row| row.conflicts as f64, |row| row.updates as f64),
        Scale::Zeroed,
    );
}

#[derive(Clone, Copy, PartialEq)]
enum Scale {
    Snug,
    Zeroed,
    Logarithmic,
}

fn plot(frame: &mut Frame<'_>, area: Rect, name: &str, curve: &[(f64, f64)], scale: Scale) {
    let Some(&(end, latest)) = curve.last() else {
        return frame.render_widget(Block::bordered().title(format!(" {name} ")), area);
    };
    let [warp, unwarp]: [fn(f64) -> f64; 2] =
        if scale == Scale::Logarithmic { [f64::ln, f64::exp] } else { [|y| y; 2] };
    let points: Vec<_> =
        curve.iter().map(|&(x, y)| (x, warp(y))).filter(|point| point.1.is_finite()).collect();
    let heights =
        || points.iter().map(|point| point.1).chain((scale == Scale::Zeroed).then_some(0.0));
    let [low, high] = [f64::min, f64::max].map(|extreme| heights().reduce(extreme).unwrap_or(0.0));
    let line =
        Dataset::default().marker(Marker::Braille).graph_type(GraphType::Line).cyan().data(&points);
    let chart = Chart::new(vec![line])
        .block(Block::bordered().title(format!(" {name} {} ", short(latest))))
        .x_axis(Axis::default().bounds([0.0, end]).labels([0.0, end].map(short)))
        .y_axis(
            Axis::default()
                .bounds([low, high])
                .labels([low, low.midpoint(high), high].map(|y| short(unwarp(y)))),
        );
    frame.render_widget(chart, area);
}
