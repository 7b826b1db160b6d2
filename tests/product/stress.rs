//! The stress test: a small sample of it, and proof that its checks can fail.

use meshgrad::{Guarantee, Stress};

use crate::rig::{Shell, config};

#[test]
fn real_threads_break_no_guarantee_also_while_the_membership_changes() {
    let report = Stress::new(config("training.updates=1500")).seeds(16).run().unwrap();
    assert_eq!((report.violations, report.updates), (0, 16 * 1500), "{:?}", report.findings);
    assert!(report.conflicts > report.updates / 4 && report.runs_with_changes > 0, "{report:?}");
    assert_eq!((report.threads.first(), report.threads.last()), (Some(&2), Some(&16)));
    assert!((1..16).contains(&report.runs_on_mailbox), "it must draw both deliveries");
}

#[test]
fn mixed_faults_break_no_guarantee_on_any_engine() {
    for (engine, seeds) in [
        ("runtime.engine=simulator", 80),
        ("runtime.threads=3; training.updates=600; runtime.delivery=direct", 6),
        ("runtime.threads=3; training.updates=600; runtime.delivery=mailbox", 6),
    ] {
        let report = Stress::new(config(engine)).seeds(seeds).faults(true).run().unwrap();
        assert_eq!((report.violations, report.runs), (0, seeds), "{:?}", report.findings);
        assert!(seeds < 10 || report.crashes > 0 && report.late_commits > 0, "{report:?}");
    }
}

#[test]
fn without_locks_versions_are_read_twice_and_the_sum_drifts() {
    let unlocked = "protocol.locking=false; topology.kind=star; training.average_probability=1; training.updates=500";
    for delivery in ["direct", "mailbox"] {
        let config = config(&format!("{unlocked}; runtime.delivery={delivery}"));
        let report = Stress::new(config).run().unwrap();
        let broken: Vec<_> =
            report.findings.iter().map(|finding| finding.violation.guarantee).collect();
        assert_eq!(broken, [Guarantee::Exclusion, Guarantee::Conservation], "{delivery}");
    }
}

#[test]
fn a_violation_exits_with_1_and_gives_a_command_that_repeats_it() {
    let shell = Shell::new();
    shell.write("unsafe.toml", "seed = 7\nprotocol.locking = false");
    let first =
        shell.run("stress unsafe.toml --json --seeds 1 --faults --set runtime.engine=simulator");
    first.assert_refused(1, "seed 7 breaks a guarantee");
    let report: serde_json::Value = serde_json::from_str(&first.stdout).unwrap();
    assert!(report["violations"].as_u64().unwrap() > 0);
    let again = shell.run(first.stderr.split_once("Repeat it with: meshgrad").unwrap().1);
    assert_eq!((again.status, again.stderr), (1, first.stderr));

    assert_eq!(shell.json("stress --json --seeds 2 --set training.updates=300")["violations"], 0);
    shell.refuses("stress --set training.algorithm=push", 2, "takes no locks");
}

#[test]
fn the_rounding_of_a_converged_tracking_run_is_no_violation() {
    let case =
        "seed=19; runtime.engine=simulator; training.algorithm=tracking; training.updates=200000";
    let report = meshgrad::Stress::new(crate::rig::config(case)).seeds(1).run().unwrap();
    assert_eq!((report.updates, report.violations), (200_000, 0));
}
