//! What each experiment shows: its claims with their verdicts, and its figures.

use meshgrad_base::notation::Unit;

use super::claims::{Claim, Verdict};
use crate::results::experiment::grid::Grid;
use crate::results::output::{Case, Record, SweepFiles};
use crate::results::report::spread::{Spread, interpolate};
use crate::results::report::sweep::{curves, finals, key_axis, marked};
use crate::results::report::{Axis, Chart, Figure, Measure, Series, Style};

const NOTMNIST_CLAIM: &str = "On notMNIST both degrees reach the error of centralized SGD";

pub(super) struct Findings {
    pub claims: Vec<Claim>,
    pub figures: Vec<Option<Figure>>,
}

impl Findings {
    pub fn skipped(remedy: String) -> Self {
        Self { claims: vec![Verdict::Skipped.on(NOTMNIST_CLAIM, remedy)], figures: Vec::new() }
    }
}

pub(super) fn consensus(Grid { files, .. }: &Grid) -> Findings {
    let after = |updates: f64| {
        let distance = |run: &Record| {
            interpolate(&Measure::CONSENSUS.against(Measure::UPDATES, &run.history), updates)
        };
        [0, 1].map(|case| each(&files.cases[case], distance))
    };
    let ([sparse, dense], [early_sparse, early_dense]) = (after(10_000.0), after(1_000.0));
    let both = |sparse: &[f64], dense: &[f64]| {
        format!("degree 4: {}; degree 15: {}", show(sparse), show(dense))
    };
    let faster = Verdict::all([
        Verdict::below(&dense, &sparse),
        Verdict::below(&early_dense, &early_sparse),
    ]);
    Findings {
        claims: vec![
            Verdict::of(mean(&sparse).max(mean(&dense)) < 10.0)
                .on("The consensus distance is under 10 after 10k updates", both(&sparse, &dense)),
            faster.on(
                "It falls faster at degree 15 than at 4",
                format!("after 1k updates, {}", both(&early_sparse, &early_dense)),
            ),
        ],
        figures: vec![Figure::new(
            "1-consensus",
            "1. Consensus distance",
            curves(files, Measure::UPDATES, Measure::CONSENSUS),
        )],
    }
}

pub(super) fn error(Grid { files, .. }: &Grid) -> Findings {
    let [sparse, dense] = [0, 1].map(|case| ends(&files.cases[case], Measure::TEST_ERROR));
    let throughout = |run: &Record| {
        let curve = Measure::TEST_ERROR.against(Measure::UPDATES, &run.history);
        Some(
            Spread::of((1..=100).filter_map(|at| interpolate(&curve, 400.0 * f64::from(at))))?.mean,
        )
    };
    let [slow, fast] = [0, 1].map(|case| each(&files.cases[case], throughout));
    let both = |sparse: &[f64], dense: &[f64]| {
        format!("degree 2: {}; degree 10: {}", show(sparse), show(dense))
    };
    Findings {
        claims: vec![
            Verdict::of(mean(&sparse).max(mean(&dense)) < 0.4)
                .on("The mean model's error is under 0.4 after 40k updates", both(&sparse, &dense)),
            Verdict::below(&fast, &slow).on(
                "It falls faster at degree 10 than at 2",
                format!("averaged over the run, {}", both(&slow, &fast)),
            ),
        ],
        figures: vec![Figure::new(
            "2-error",
            "2. Error of the mean model",
            curves(files, Measure::UPDATES.logarithmic(), Measure::TEST_ERROR),
        )],
    }
}

/// The cases are five sizes at degree 4, and then the same at degree 10.
pub(super) fn nodes(Grid { files, .. }: &Grid) -> Findings {
    let [small_sparse, large_sparse, small_dense, large_dense] =
        [0, 4, 5, 9].map(|case| ends(&files.cases[case], Measure::TEST_ERROR));
    let falls = Verdict::all([
        Verdict::below(&large_sparse, &small_sparse),
        Verdict::below(&large_dense, &small_dense),
    ]);
    let errors = format!(
        "from 10 to 30 nodes, degree 4: {} to {}; degree 10 (the complete graph at 10 nodes): {} to {}",
        show(&small_sparse),
        show(&large_sparse),
        show(&small_dense),
        show(&large_dense)
    );
    let [small, large] = [gaps(&small_sparse, &small_dense), gaps(&large_sparse, &large_dense)];
    let advantage = format!(
        "degree 4's error less degree 10's, at 10 nodes: {}; at 30: {}",
        show(&small),
        show(&large)
    );
    Findings {
        claims: vec![
            falls.on("The final error falls with more nodes", errors),
            Verdict::below(&small, &large).on("More links help a larger network more", advantage),
        ],
        figures: vec![Figure::new(
            "3-nodes",
            "3. Final error by network size",
            finals(files, key(files, "topology.nodes"), Measure::TEST_ERROR),
        )],
    }
}

pub(super) fn notmnist(Grid { files, .. }: &Grid) -> Findings {
    let [sparse, dense, central] =
        [0, 1, 2].map(|case| ends(&files.cases[case], Measure::TEST_ERROR));
    let errors = format!(
        "degree 2: {}; degree 10: {}; centralized: {}",
        show(&sparse),
        show(&dense),
        show(&central)
    );
    let gap = [&sparse, &dense].map(|errors| mean(&gaps(errors, &central)).abs());
    let best = mean(&sparse).min(mean(&dense));
    let remark = format!("{best:.3} at best, on the small set; the paper used a far larger one");
    Findings {
        claims: vec![
            Verdict::of(gap[0].max(gap[1]) < 0.01)
                .on(&format!("{NOTMNIST_CLAIM}, to 0.01"), errors),
            Verdict::of(best < 0.1).on("That error is under 0.1", remark),
        ],
        figures: vec![Figure::new(
            "4-notmnist",
            "4. Error on notMNIST",
            curves(files, Measure::GRADIENT_STEPS.logarithmic(), Measure::TEST_ERROR),
        )],
    }
}

/// The cases are three sizes, each at the same ascending degrees.
pub(super) fn lemma(grid: &Grid) -> Findings {
    let files = &grid.files;
    let rates = |case: &Case| each(case, contraction);
    let bounds = |case: &Case| -> Vec<[f64; 2]> {
        let at = files.cases.iter().position(|other| std::ptr::eq(other, case)).unwrap_or(0);
        let bound = |seed| {
            let figures = meshgrad_graph::figures(
                &meshgrad_formats::topology::build(&grid.config(at, seed).topology, seed)
                    .ok()?
                    .graph,
            );
            Some([figures.eta_bound?, figures.c?])
        };
        case.runs.iter().filter_map(|run| bound(run.seed)).collect()
    };
    let ratios = |which: usize| {
        let pairs = files.cases.iter().flat_map(|case| rates(case).into_iter().zip(bounds(case)));
        Spread::of(pairs.map(|(rate, bound)| rate / bound[which]))
    };
    let bounded = match (ratios(0), ratios(1)) {
        (Some(eta), Some(c)) => Verdict::of(c.least >= 1.0).on(
            "Lemma 1: each average removes at least the share C = η/N of the squared disagreement",
            format!(
                "{:.0} to {:.0} times C in all {} runs, and {} times the bound on η itself",
                c.least,
                c.greatest,
                c.count,
                eta.show(Unit::Exact)
            ),
        ),
        _ => Verdict::Unclear
            .on("Lemma 1 bounds the rate of consensus", "no rate could be measured".into()),
    };
    let (all, degrees) = (files.cases.iter().map(rates).collect::<Vec<_>>(), files.cases.len() / 3);
    let by_degree = all
        .chunks(degrees)
        .flat_map(|size| size.windows(2).map(|pair| Verdict::below(&pair[0], &pair[1])));
    let by_size =
        all.iter().zip(&all[degrees..]).map(|(small, large)| Verdict::below(large, small));
    let [first, densest, largest] = [0, degrees - 1, 2 * degrees].map(|case| show(&all[case]));

    let degree = key(files, "topology.degree");
    let measured = marked(files, degree, Style::Marked, &|case| Spread::of(rates(case)));
    let bounds = marked(files, degree, Style::Bound, &|case| {
        Spread::of(bounds(case).iter().map(|bound| bound[0]))
    });
    let legend = Series::new("bound on η", Style::Reference, Vec::<(f64, f64)>::new());
    let series =
        measured.into_iter().zip(bounds).flat_map(<[_; 2]>::from).chain([legend]).collect();
    let y = Axis::new("Share removed by an average", Unit::Exact).log(true);
    Findings {
        claims: vec![
            bounded,
            Verdict::all(by_degree).on(
                "A higher degree is faster",
                format!("at 20 nodes, degree 4: {first}; degree 12: {densest}"),
            ),
            Verdict::all(by_size).on(
                "A smaller network is faster",
                format!("at degree 4, 20 nodes: {first}; 80 nodes: {largest}"),
            ),
        ],
        figures: vec![Figure::new(
            "5-lemma",
            "5. Rate of consensus, and Lemma 1",
            Chart { x: key_axis(files, degree), y, series }.draw(),
        )],
    }
}

/// The share of the squared disagreement that one average removes, once the quick modes are gone
/// and before rounding sets in.
fn contraction(run: &Record) -> Option<f64> {
    let start = run.history.first()?.consensus_distance;
    let first = run.history.iter().find(|row| row.consensus_distance < 0.2 * start)?;
    let last = run.history.iter().rfind(|row| row.consensus_distance > 1e-5 * start)?;
    let averages = last.averages.checked_sub(first.averages).filter(|&averages| averages > 0)?;
    Some(1.0 - (last.consensus_distance / first.consensus_distance).powf(2.0 / averages as f64))
}

/// The cases are ascending probabilities.
pub(super) fn averaging(Grid { files, .. }: &Grid) -> Findings {
    let claim = |text, measure: Measure, rises: bool| {
        let all: Vec<_> = files.cases.iter().map(|case| ends(case, measure)).collect();
        let steps = all
            .windows(2)
            .map(|pair| Verdict::below(&pair[usize::from(!rises)], &pair[usize::from(rises)]));
        let [low, high] = [0, all.len() - 1]
            .map(|at| format!("{}: {}", files.cases[at].values[0], show(&all[at])));
        Verdict::all(steps)
            .on(text, format!("{} at probability {low}; at {high}", measure.label.to_lowercase()))
    };
    Findings {
        claims: vec![
            claim("Averaging less often sends fewer messages", Measure::MESSAGES, true),
            claim("It also leaves the nodes further from consensus", Measure::CONSENSUS, false),
        ],
        figures: vec![
            Figure::new(
                "6-messages",
                "6. Messages by averaging probability",
                finals(files, 0, Measure::MESSAGES),
            ),
            Figure::new(
                "6-consensus",
                "6. Consensus by averaging probability",
                finals(files, 0, Measure::CONSENSUS),
            ),
        ],
    }
}

/// One figure of each run of a case.
fn each(case: &Case, figure: impl Fn(&Record) -> Option<f64>) -> Vec<f64> {
    case.records().filter_map(figure).collect()
}

fn ends(case: &Case, measure: Measure) -> Vec<f64> {
    each(case, |run| measure.of(&run.summary.metrics))
}

fn gaps(from: &[f64], less: &[f64]) -> Vec<f64> {
    from.iter().zip(less).map(|(from, less)| from - less).collect()
}

fn mean(values: &[f64]) -> f64 {
    Spread::of(values.iter().copied()).map_or(f64::INFINITY, |spread| spread.mean)
}

fn show(values: &[f64]) -> String {
    Spread::of(values.iter().copied()).map_or("none".into(), |spread| spread.show(Unit::Plain))
}

fn key(files: &SweepFiles, name: &str) -> usize {
    files.keys.iter().position(|key| key == name).expect("the shipped config varies this key")
}
