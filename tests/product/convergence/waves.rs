//! The nodes steer and end their own training, by messages that meet the network's faults.

use meshgrad::ndarray::s;
use meshgrad::{Builder, StopReason};

use super::{Draws, Problem, solve, solves};
use crate::rig::{eventually, parameters};

const RING: &str = "topology.kind=ring; topology.nodes=6";

fn problem() -> Problem {
    Problem::random("logistic", 240, 4, &mut Draws::new(3)).penalized(0.0, 0.01)
}

/// On a ring of six, where each node has the next 40 rows.
fn on_ring(all: &Problem, overrides: &str) -> Builder {
    let (x, y) = all.arrays();
    let shard = |node: usize| {
        (
            x.slice(s![40 * node..40 * node + 40, ..]).to_owned(),
            y.slice(s![40 * node..40 * node + 40]).to_owned(),
        )
    };
    all.builder(&format!("{RING}; {overrides}")).node_data((0..6).map(shard))
}

#[test]
fn snapshots_do_not_change_the_result() {
    let run = |every: u64| {
        let faults = "faults.drop=0.1; faults.delay=2ms; training.compression=f16";
        solves(&problem(), &format!("runtime.engine=simulator; {faults}; snapshots.every={every}"))
    };
    let (never, often) = (run(0), run(50));
    assert!(never.history().len() == 2 && often.history().len() > 20);
    assert_eq!(parameters(never.model()), parameters(often.model()));
    assert_eq!(never.summary().metrics.messages, often.summary().metrics.messages);
    assert!(never.summary().waves > 4 && never.summary().wave_leaders > 1, "{:?}", never.summary());
}

#[test]
fn whichever_node_is_lost_the_others_converge_on_their_own_rows_despite_loss() {
    let all = problem();
    let rows =
        |nodes: &[usize]| Vec::from_iter(nodes.iter().flat_map(|node| 40 * node..40 * node + 40));
    for lost in 0..6 {
        let left = rows(&Vec::from_iter((0..6).filter(|&node| node != lost)));
        let axis = meshgrad::ndarray::Axis(0);
        let rest = Problem::of("logistic", all.x.select(axis, &left), all.y.select(axis, &left), 1);
        let crash = format!("faults.crashes=[{{node={lost}, at='30ms'}}]");
        let builder = on_ring(&all, &format!("faults.drop=0.2; {crash}"));
        let outcome = solve(&rest.penalized(0.0, 0.01), builder, &crash);
        let named = format!("did not answer: {lost}");
        assert!(outcome.summary().warnings.iter().any(|warning| warning.ends_with(&named)));
    }
}

#[test]
fn a_cut_graph_is_named_as_split_unless_it_heals() {
    let all = problem();
    let outcome = on_ring(&all, "faults.partitions=[{nodes=[4,5]}]").run().unwrap();
    let summary = outcome.summary();
    assert_eq!(summary.converged, Some(false));
    assert!(summary.warnings.iter().any(|warning| warning.contains("split")), "{summary:?}");
    let larger = Problem::of(
        "logistic",
        all.x.slice(s![..160, ..]).into_owned(),
        all.y.slice(s![..160]).into_owned(),
        1,
    );
    assert!(larger.penalized(0.0, 0.01).gap(outcome.model()) < 1e-3);

    solve(&all, on_ring(&all, "faults.partitions=[{nodes=[4,5], lasts='100s'}]"), "it heals");
}

#[test]
fn a_checkpoint_with_a_wave_in_flight_resumes_to_the_same_bits() {
    // Each wave takes far longer than the time between two, so one is nearly always under way.
    let slow =
        format!("{RING}; runtime.engine=simulator; faults.delay=2s; training.tolerance=0.01");
    let whole = problem().builder(&slow).run().unwrap();
    for share in [8, 2] {
        let dir = tempfile::tempdir().unwrap();
        let network = problem().builder(&slow).checkpoint_dir(dir.path()).start().unwrap();
        eventually("it trains", || network.progress().0 > whole.summary().metrics.updates / share);
        // On a fast machine the run may be over by now.
        if network.checkpoint().blocking().is_ok() {
            drop(network);
            let (x, y) = problem().arrays();
            let resumed = Builder::from_checkpoint(dir.path()).unwrap().data(x, y).run().unwrap();
            assert_eq!(parameters(resumed.model()), parameters(whole.model()));
            assert_eq!(resumed.summary().waves, whole.summary().waves);
        }
    }
}

#[test]
fn a_converged_run_resumes_only_for_a_finer_tolerance() {
    for engine in ["simulator", "actors"] {
        let dir = tempfile::tempdir().unwrap();
        let first = problem().builder(&format!("runtime.engine={engine}; checkpoint.every=1h"));
        let first = first.checkpoint_dir(dir.path()).run().unwrap();
        let resume = |tolerance: &str| {
            let (x, y) = problem().arrays();
            let builder = Builder::from_checkpoint(dir.path()).unwrap().data(x, y);
            builder.set(&format!("training.tolerance={tolerance}")).unwrap().run().unwrap()
        };
        let again = resume("1e-3");
        assert_eq!(again.summary().stopped_by, StopReason::Converged);
        assert_eq!(again.summary().metrics.updates, first.summary().metrics.updates);
        assert_eq!(parameters(again.model()), parameters(first.model()));
        assert!(resume("1e-7").summary().metrics.optimality_gap.unwrap() <= 1e-7);
    }
}
