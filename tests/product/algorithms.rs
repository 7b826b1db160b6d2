//! Each algorithm against arithmetic worked out here, and the corrections for uneven networks.

use meshgrad::{NodeMetrics, Outcome};
use tempfile::TempDir;

use crate::rig::{ENGINES, HEART_OPTIMUM, heart, largest_difference, parameters, real_file, run};

const STEP: f64 = 0.1;
const GAIN: f64 = 0.5;

/// One row `(x, y)` a node, so that a node's gradient involves no chance.
const ROWS: [(f64, f64); 3] = [(1.0, 2.0), (-0.5, 1.0), (2.0, -3.0)];

/// A weight and a bias.
type Line = [f64; 2];

/// Overrides that fit a line by least squares, with one LIBSVM text a node.
fn regression(folder: &TempDir, nodes: &[String]) -> String {
    nodes.iter().enumerate().for_each(|(node, rows)| {
        std::fs::write(folder.path().join(format!("{node}.svm")), rows).unwrap()
    });
    format!(
        "topology.kind=line; topology.nodes={}; data.path={}/{{node}}.svm; data.test_fraction=0; data.scale=none; model.kind=lasso",
        nodes.len(),
        folder.path().display()
    )
}

/// The first updates of a simulator run on a line of nodes, one more each time.
struct Opening(Vec<Outcome>);

impl Opening {
    fn of(nodes: usize, overrides: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let rows: Vec<_> = ROWS[..nodes].iter().map(|(x, y)| format!("{y} 1:{x}\n")).collect();
        let case = format!(
            "{}; runtime.engine=simulator; wake.probability=1e-5; model.start_spread=0; training.schedule=constant; \
             training.step_size={STEP}; {overrides}",
            regression(&folder, &rows)
        );
        Self((0..=20).map(|updates| run(&format!("{case}; training.updates={updates}"))).collect())
    }

    fn start(&self) -> Vec<Line> {
        let start = parameters(self.0[0].model());
        vec![[start[0].into(), start[1].into()]; self.0[0].nodes().len()]
    }

    /// Redoes each update, and checks the mean and each node's distance from it. `average` gets
    /// the leader and every node that sent a message.
    fn check(
        &self,
        mut step: impl FnMut(usize, &mut Line),
        mut average: impl FnMut(usize, &[usize], &mut [Line]),
    ) {
        let mut lines = self.start();
        for pair in self.0.windows(2) {
            let grew = |count: fn(&NodeMetrics) -> u64| -> Vec<usize> {
                (0..lines.len())
                    .filter(|&node| count(&pair[1].nodes()[node]) > count(&pair[0].nodes()[node]))
                    .collect()
            };
            match (&grew(|node| node.gradient_steps)[..], &grew(|node| node.averages)[..]) {
                (&[node], []) => step(node, &mut lines[node]),
                ([], &[leader]) => average(leader, &grew(|node| node.messages), &mut lines),
                other => panic!("not one update: {other:?}"),
            }
            assert_matches(&pair[1], &lines);
        }
    }

    fn averages(&self) -> u64 {
        self.0.last().unwrap().summary().metrics.averages
    }
}

fn gradient(node: usize, [weight, bias]: Line) -> Line {
    let (x, y) = ROWS[node];
    let residual = weight * x + bias - y;
    [residual * x, residual]
}

fn add(line: &mut Line, scale: f64, other: Line) {
    *line = [line[0] + scale * other[0], line[1] + scale * other[1]];
}

fn descend(node: usize, line: &mut Line) {
    add(line, -STEP, gradient(node, *line));
}

fn mean(lines: impl Iterator<Item = Line> + Clone) -> Line {
    let mut mean = [0.0; 2];
    lines.clone().for_each(|line| add(&mut mean, 1.0 / lines.clone().count() as f64, line));
    mean
}

fn take_mean(members: &[usize], lines: &mut [Line]) {
    let mean = mean(members.iter().map(|&member| lines[member]));
    members.iter().for_each(|&member| lines[member] = mean);
}

fn neighborhood(leader: usize) -> Vec<usize> {
    (0..3).filter(|node: &usize| node.abs_diff(leader) <= 1).collect()
}

fn assert_matches(outcome: &Outcome, lines: &[Line]) {
    let mean = mean(lines.iter().copied());
    let updates = outcome.summary().metrics.updates;
    assert!(
        largest_difference(&parameters(outcome.model()), &mean.map(|value| value as f32)) < 1e-5,
        "the mean after {updates}"
    );
    for (node, line) in outcome.nodes().iter().zip(lines) {
        let distance = (line[0] - mean[0]).hypot(line[1] - mean[1]);
        assert!(
            (node.distance.unwrap() - distance).abs() < 1e-5,
            "node {} after {updates}",
            node.node
        );
    }
}

#[test]
fn neighborhood_takes_the_mean_of_a_node_and_all_its_neighbors() {
    let opening = Opening::of(3, "");
    opening.check(descend, |leader, _, lines| take_mean(&neighborhood(leader), lines));
    assert!(opening.averages() >= 5);
}

#[test]
fn pairwise_takes_the_mean_of_a_node_and_one_neighbor() {
    let opening = Opening::of(3, "training.algorithm=pairwise");
    opening.check(descend, |leader, members, lines| {
        assert!(members.contains(&leader) && matches!(members, [0, 1] | [1, 2]));
        take_mean(members, lines);
    });
    assert!(opening.averages() >= 5);
}

#[test]
fn push_moves_only_the_receiver() {
    let opening = Opening::of(2, "training.algorithm=push");
    opening.check(descend, |sender, senders, lines| {
        assert_eq!(senders, [sender]);
        lines[1 - sender] = mean(lines.iter().copied());
    });
    assert!(opening.averages() >= 5);
}

#[test]
fn local_only_steps_and_momentum_keeps_a_velocity() {
    let mut velocities = [[0.0; 2]; 3];
    let step = |node: usize, line: &mut Line| {
        let mut velocity = gradient(node, *line);
        add(&mut velocity, 0.5, velocities[node]);
        velocities[node] = velocity;
        add(line, -STEP, velocity);
    };
    Opening::of(3, "training.algorithm=local; training.momentum=0.5")
        .check(step, |_, _, _| panic!("an average"));
}

#[test]
fn corrected_steps_along_the_gradient_plus_a_fading_correction() {
    let corrections = std::cell::RefCell::new([[0.0; 2]; 3]);
    let opening = Opening::of(3, &format!("training.algorithm=corrected; training.gain={GAIN}"));
    let step = |node: usize, line: &mut Line| {
        let correction = &mut corrections.borrow_mut()[node];
        descend(node, line);
        add(line, -STEP, *correction);
        *correction = correction.map(|value| value * (-0.05 * GAIN).exp());
    };
    opening.check(step, |leader, _, lines| {
        let before = lines.to_vec();
        take_mean(&neighborhood(leader), lines);
        for (node, correction) in corrections.borrow_mut().iter_mut().enumerate() {
            add(correction, GAIN / STEP, before[node]);
            add(correction, -GAIN / STEP, lines[node]);
        }
    });
    assert!(corrections.borrow().iter().all(|correction| correction[1].abs() > 0.01));
}

#[test]
fn synchronous_steps_and_mixes_in_rounds_with_metropolis_weights() {
    const THIRD: f64 = 1.0 / 3.0;
    const WEIGHTS: [[f64; 3]; 3] =
        [[2.0 * THIRD, THIRD, 0.0], [THIRD, THIRD, THIRD], [0.0, THIRD, 2.0 * THIRD]];
    let opening = Opening::of(3, "training.algorithm=synchronous");
    // A node's value follows from how many steps and mixes it has done, whatever the timing.
    let mut stages = vec![opening.start()];
    for _ in 0..6 {
        let mut stepped = stages.last().unwrap().clone();
        stepped.iter_mut().enumerate().for_each(|(node, line)| descend(node, line));
        let mut mixed = vec![[0.0; 2]; 3];
        (0..9).for_each(|at| add(&mut mixed[at / 3], WEIGHTS[at / 3][at % 3], stepped[at % 3]));
        stages.extend([stepped, mixed]);
    }
    for outcome in &opening.0 {
        let stage = |node: &NodeMetrics| {
            stages[(node.gradient_steps + node.averages) as usize][node.node as usize]
        };
        assert_matches(outcome, &outcome.nodes().iter().map(stage).collect::<Vec<_>>());
    }
    assert!(opening.averages() >= 8);
}

#[test]
fn centralized_steps_on_rows_of_all_nodes() {
    let opening = Opening::of(3, "training.algorithm=centralized");
    let (mut line, mut used) = (opening.start()[0], [false; 3]);
    for outcome in &opening.0[1..] {
        let after = |row: usize| {
            let mut next = line;
            descend(row, &mut next);
            next
        };
        let fits = |row: &usize| {
            largest_difference(&parameters(outcome.model()), &after(*row).map(|value| value as f32))
                < 1e-5
        };
        let row = (0..3).find(fits).expect("a step on one of the rows");
        (line, used[row]) = (after(row), true);
    }
    assert_eq!(used, [true; 3]);
}

/// Where two nodes end whose losses are `(b - 1)^2` and `(b + 1)^2`, the first with `rows` rows.
fn tug_of_war(rows: usize, overrides: &str) -> f32 {
    let folder = tempfile::tempdir().unwrap();
    let case = regression(&folder, &["1 1:0\n".repeat(rows), "-1 1:0\n".into()]);
    run(&format!("{case}; training.updates=200000; {overrides}")).model().bias().unwrap()[0]
}

#[test]
fn unequal_wake_rates_move_the_optimum_only_without_the_correction() {
    for engine in ENGINES {
        let case = format!("{engine}; wake.probability=[0.45, 0.05]; training.step_size=0.01");
        let (on, off) = (
            tug_of_war(1, &case),
            tug_of_war(1, &format!("{case}; training.rate_correction=false")),
        );
        assert!(on.abs() < 0.05 && (off - 0.8).abs() < 0.05, "{engine}: {on} and {off}");
    }
}

#[test]
fn a_slow_node_keeps_its_weight() {
    let case =
        "runtime.engine=simulator; faults.slow=[{node=1, factor=9}]; training.step_size=0.01";
    let (on, off) =
        (tug_of_war(1, case), tug_of_war(1, &format!("{case}; training.rate_correction=false")));
    assert!(on.abs() < 0.05 && (off - 0.8).abs() < 0.05, "{on} and {off}");
}

#[test]
fn weighting_decides_whether_rows_or_nodes_count_equally() {
    let case = "runtime.engine=simulator; training.step_size=0.01";
    let (rows, nodes) =
        (tug_of_war(3, case), tug_of_war(3, &format!("{case}; training.weighting=nodes")));
    assert!((rows - 0.5).abs() < 0.05 && nodes.abs() < 0.05, "{rows} and {nodes}");
}

#[test]
fn with_equal_rates_and_shards_the_corrections_change_no_bit() {
    let case = "runtime.engine=simulator; data.rows_per_node=20; training.updates=5000";
    let paper = run(&format!("{case}; training.rate_correction=false; training.weighting=nodes"));
    assert_eq!(parameters(run(case).model()), parameters(paper.model()));
}

#[test]
fn a_departed_or_lost_node_leaves_no_lasting_drift_correction() {
    let folder = tempfile::tempdir().unwrap();
    let case = regression(&folder, &["1 1:0\n", "-1 1:0\n", "9 1:0\n"].map(String::from));
    for end in [
        "membership.changes=[{at=20000, leave=[2]}]",
        "faults.crashes=[{node=2, at='100s', when='granting'}]",
    ] {
        let outcome = run(&format!(
            "{case}; {end}; runtime.engine=simulator; training.algorithm=corrected; training.updates=200000"
        ));
        let bias = outcome.model().bias().unwrap()[0];
        assert!(bias.abs() < 0.1, "{end}: {bias}");
    }
}

#[test]
fn every_algorithm_learns_on_every_engine_and_under_faults() {
    let faults = "runtime.threads=2; faults.drop=0.1; faults.duplicate=0.1; faults.crash_fraction=0.2; faults.uptime=1s";
    for algorithm in ["corrected", "pairwise", "push", "synchronous", "centralized"] {
        for engine in ENGINES.into_iter().chain([faults]) {
            let outcome =
                run(&format!("{engine}; training.algorithm={algorithm}; training.updates=8000"));
            let metrics = &outcome.summary().metrics;
            assert!(
                metrics.updates == 8000 && metrics.test_error.unwrap() < 0.35,
                "{algorithm}, {engine}: {metrics:?}"
            );
        }
    }
}

#[test]
fn compressed_averages_keep_the_mean_and_send_fewer_bytes() {
    let case = "runtime.engine=simulator; training.average_probability=1";
    let start = parameters(run(&format!("{case}; training.updates=0")).model());
    let [exact, half, byte] = ["none", "f16", "int8"]
        .map(|form| run(&format!("{case}; training.updates=3000; training.compression={form}")));
    let bytes = |outcome: &Outcome| outcome.summary().metrics.bytes as f64;
    assert!(
        (1.9..2.0).contains(&(bytes(&exact) / bytes(&half)))
            && (3.5..4.0).contains(&(bytes(&exact) / bytes(&byte)))
    );
    for outcome in [half, byte] {
        assert!(largest_difference(&parameters(outcome.model()), &start) < 1e-3);
        assert!(
            outcome.summary().metrics.consensus_distance
                < 0.01 * outcome.history()[0].consensus_distance
        );
    }
}

#[test]
#[ignore = "needs MESHGRAD_DATA"]
fn shards_of_very_unequal_size_reach_the_pooled_optimum() {
    let outcome = run(&format!(
        "{}; data.partition=dirichlet; data.alpha=0.1; training.updates=1000000",
        heart()
    ));
    assert!(outcome.nodes().iter().map(|node| node.rows).max().unwrap() > 4 * 270 / 30);
    assert!(outcome.summary().metrics.objective.unwrap() < 1.02 * HEART_OPTIMUM);
}

#[test]
#[ignore = "needs MESHGRAD_DATA"]
fn notmnist_small_trains_well_on_uneven_networks() {
    let path = real_file("MESHGRAD_DATA", "notmnist/notMNIST_small.tar.gz");
    let train = |overrides: &str| {
        let data = format!(
            "data.path={}; data.resize=16; model.l2=1e-3; data.partition=sorted",
            path.display()
        );
        run(&format!("{data}; runtime.engine=simulator; {overrides}")).summary().metrics.clone()
    };
    let central = train("training.algorithm=centralized; training.updates=1000000");
    let rates: Vec<_> = (0..30).map(|node| if node < 15 { 0.09 } else { 0.01 }).collect();
    let uneven = train(&format!("wake.probability={rates:?}; training.updates=1000000"));
    assert!(
        uneven.objective.unwrap() < 1.04 * central.objective.unwrap(),
        "{uneven:?} against {central:?}"
    );

    let ring =
        |seed| train(&format!("topology.kind=ring; training.algorithm=corrected; seed={seed}"));
    let errors: Vec<_> = (1..=5).map(|seed| ring(seed).node_test_error.unwrap()).collect();
    assert!(errors.iter().sum::<f64>() / 5.0 <= 0.145, "{errors:?}");

    let [exact, bytes] = ["none", "int8"]
        .map(|form| train(&format!("training.updates=200000; training.compression={form}")));
    assert!(
        exact.bytes as f64 >= 3.5 * bytes.bytes as f64
            && bytes.test_error.unwrap() <= exact.test_error.unwrap() + 0.005
    );

    let mlp = train("model.kind=mlp; model.l2=1e-4; data.partition=iid; training.updates=1000000");
    assert!(mlp.test_error.unwrap() < 0.10, "{mlp:?}");
}
