//! Checkpoints: exact resumption, kills, a full disk, damage, and data or settings that changed.

use std::fs;
use std::time::Duration;

use meshgrad::ndarray::array;
use meshgrad::{Builder, Engine, ErrorKind, Network, NodeState, Task, Topology, kernel_name};

use crate::rig::{Shell, builder, eventually, parameters, run};

const SMALL: &str = "topology.nodes=8; data.features=6; data.rows_per_node=10; data.test_rows=50";

#[test]
fn a_resumed_simulator_run_equals_the_uninterrupted_one_bit_for_bit() {
    let settings = [
        "",
        "training.algorithm=corrected; training.momentum=0.5; training.compression=int8",
        "training.algorithm=synchronous; faults.delay=1ms",
        "faults.drop=0.2; faults.jitter=3ms; faults.crash_fraction=0.25; faults.uptime=500ms",
        "data.features=40; data.nonzeros=3; data.storage=sparse; model.l1=0.001; model.l2=0.01",
        "training.algorithm=pairwise; wake.probability=0.004; faults.reorder=0.3; faults.drop=0.1",
        "membership.rewire_every=900; membership.changes=[{at=7000,join=[7]},{at=14000,leave=[1]}]",
    ];
    for settings in settings {
        let case = format!("{SMALL}; runtime.engine=simulator; training.updates=30000; {settings}");
        let (dir, whole) = (tempfile::tempdir().unwrap(), run(&case));
        let mut stops = 0;
        // Wherever the clock happens to stop it, the run must not notice.
        let mut next = builder(&case).checkpoint_dir(dir.path());
        let resumed = loop {
            let limit = Duration::from_millis(2 * (stops + 1));
            let outcome = next.time_limit(limit).run().unwrap();
            if outcome.summary().metrics.updates == 30_000 {
                break outcome;
            }
            (next, stops) = (Builder::from_checkpoint(dir.path()).unwrap(), stops + 1);
        };
        assert!(stops > 0, "{settings}");
        assert_eq!(parameters(resumed.model()), parameters(whole.model()), "{settings}");
        assert_eq!(resumed.nodes(), whole.nodes(), "{settings}");
    }
}

/// The command starts a network paused, which must not finish the averages in flight.
#[test]
fn the_command_resumes_a_simulator_bit_for_bit_too() {
    let shell = Shell::new();
    shell.write("lossy.toml", include_str!("../fixtures/checkpoints-v2/lossy.toml"));
    let further = "--json --set training.time_limit=1h --set training.updates=3000";
    let whole = shell.json(&format!("run lossy.toml --out whole {further}"));
    let saved = include_bytes!("../fixtures/checkpoints-v2/lossy-avx2.bin");
    fs::create_dir(shell.path("part")).unwrap();
    fs::write(shell.path("part/checkpoint.bin"), saved).unwrap();
    let resumed = shell.json(&format!("resume part {further}"));
    for count in ["averages", "bytes", "crashes", "virtual_seconds"] {
        assert_eq!(resumed[count], whole[count], "{count}");
    }
}

#[test]
fn a_simulator_that_resumes_with_other_faults_has_those_and_no_others() {
    let crashing = "faults.crash_fraction=0.5; faults.uptime=200ms; faults.downtime=100ms";
    let resume = |before: &str, after: &str| {
        let dir = tempfile::tempdir().unwrap();
        let endless =
            builder(&format!("{SMALL}; runtime.engine=simulator; {before}")).updates(None);
        let network = endless.checkpoint_dir(dir.path()).start().unwrap();
        eventually("it trains", || network.progress().0 > 500);
        // A running simulator saves what is in flight.
        network.checkpoint().blocking().unwrap();
        drop(network);
        let open = || Builder::from_checkpoint(dir.path()).unwrap();
        let resumed = after.split(';').fold(open(), |builder, set| builder.set(set).unwrap());
        let network = resumed.paused().start().unwrap();
        let start = network.snapshot().blocking().unwrap().metrics;
        network.resume().blocking().unwrap();
        eventually("it trains on", || network.progress().0 > start.updates + 5000);
        let stopping = std::thread::spawn(move || network.stop().blocking().unwrap());
        eventually("it comes to rest", || stopping.is_finished());
        let outcome = stopping.join().unwrap();
        let down = outcome.nodes().iter().any(|node| node.state != NodeState::Up);
        (outcome.summary().metrics.crashes - start.crashes, down)
    };
    assert_eq!(resume("faults.drop=0.3", "faults.drop=0"), (0, false));
    assert_eq!(
        resume("faults.drop=0.3; training.algorithm=synchronous", "faults.drop=0"),
        (0, false)
    );
    assert_eq!(resume(crashing, "faults.crash_fraction=0"), (0, false));
    assert!(resume("faults.drop=0.01", crashing).0 > 0);
    assert!(resume("", crashing).0 > 0);
}

#[test]
fn a_service_restarts_with_its_model_its_samples_and_its_new_nodes() {
    let dir = tempfile::tempdir().unwrap();
    let service = |nodes| {
        Network::builder().topology(Topology::ring(nodes)).streaming(1, Task::Regression).threads(2)
    };
    let network = service(3).start_or_resume(dir.path()).unwrap();
    let node = network.add_node(&[0]).blocking().unwrap();
    network.push(node, array![1.0].view(), 4.0).unwrap();
    eventually("it steps", || network.snapshot().blocking().unwrap().metrics.gradient_steps > 5);
    let before = network.stop().blocking().unwrap();

    let refused = service(4).start_or_resume(dir.path()).unwrap_err().to_string();
    assert!(refused.contains("`topology.nodes` is 4 here and 3 there"), "{refused}");
    let after =
        service(3).paused().start_or_resume(dir.path()).unwrap().snapshot().blocking().unwrap();
    assert_eq!(parameters(&after.model), parameters(before.model()));
    assert_eq!((&after.nodes[..], after.nodes[3].rows), (before.nodes(), 1));
}

fn survive_kills(kills: u64) {
    let shell = Shell::new();
    let sets = "training.updates=unlimited --set checkpoint.every=1ms --set runtime.threads=2 --set data.rows_per_node=5 --set data.test_rows=20";
    let mut running = shell.spawn(&format!("run empty.toml --out run --set {sets}"));
    let (mut reached, mut last) = (0, None);
    // On a busy machine the first kills can all come before the first update.
    for kill in 0..20 * kills {
        if kill >= kills && reached > 0 {
            break;
        }
        let stamp =
            || fs::metadata(shell.path("run/checkpoint.bin")).and_then(|file| file.modified()).ok();
        eventually("there is a new checkpoint", || stamp() != last);
        std::thread::sleep(Duration::from_micros(kill * 7919 % 10_000));
        drop(running);
        last = stamp();
        let network =
            Builder::from_checkpoint(shell.path("run")).unwrap().paused().start().unwrap();
        let updates = network.snapshot().blocking().unwrap().metrics.updates;
        assert!(updates >= std::mem::replace(&mut reached, updates));
        running = shell.spawn("resume run");
    }
    assert!(reached > 0);
}

#[test]
fn kills_at_odd_moments_each_leave_a_checkpoint_that_resumes() {
    survive_kills(8);
}

#[test]
#[ignore = "takes several seconds"]
fn a_hundred_kills_do_too() {
    survive_kills(100);
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_keeps_the_previous_checkpoint_and_the_run() {
    let dir = tempfile::tempdir().unwrap();
    let network = builder(SMALL)
        .updates(None)
        .slot(Duration::from_millis(1))
        .checkpoint_dir(dir.path())
        .start()
        .unwrap();
    network.checkpoint().blocking().unwrap();
    let saved = || fs::read(dir.path().join("checkpoint.bin")).unwrap();
    let before = saved();
    // Every write to this device fails as on a full disk.
    std::os::unix::fs::symlink("/dev/full", dir.path().join(".checkpoint.bin.partial")).unwrap();
    let error = network.checkpoint().blocking().unwrap_err();
    assert!(error.kind() == ErrorKind::Output && error.to_string().contains("No space"), "{error}");
    assert_eq!(saved(), before);
    network.checkpoint().blocking().unwrap();
    assert_ne!(saved(), before);
}

#[test]
fn damage_and_changed_data_are_refused_with_the_cause() {
    let shell = Shell::new();
    shell.write("rows.csv", &"1,a\n2,b\n".repeat(20));
    let run = "run empty.toml --json --out run --set data.path=rows.csv --set topology.nodes=4 --set training.updates=500";
    shell.json(&format!("{run} --set checkpoint.every=1h"));
    let good = fs::read(shell.path("run/checkpoint.bin")).unwrap();
    let flipped = |at: usize| [&good[..at], &[!good[at]], &good[at + 1..]].concat();
    let cases = [
        (flipped(good.len() / 2), "its checksum does not match"),
        (flipped(20), "format version 252"),
        (good[..good.len() - 1].into(), "bytes of state, not"),
        (Vec::new(), "not a meshgrad checkpoint"),
    ];
    for (bytes, cause) in cases {
        fs::write(shell.path("run/checkpoint.bin"), bytes).unwrap();
        shell.refuses("resume run", 2, cause);
    }
    fs::write(shell.path("run/checkpoint.bin"), good).unwrap();
    shell.refuses(
        "resume run --set training.algorithm=push",
        2,
        "`training.algorithm` is \"push\" here",
    );
    assert_eq!(shell.json("resume run --json --set training.updates=900")["updates"], 900);
    shell.write("rows.csv", &"1,a\n3,b\n2,b\n".repeat(20));
    shell.refuses("resume run", 2, "rows.csv) has changed");

    shell.json(&format!("{run} --force"));
    shell.refuses("resume run", 2, "a run leaves a checkpoint when");
}

#[test]
fn a_checkpoint_of_format_version_1_still_resumes_on_both_engines() {
    for engine in [Engine::Simulator, Engine::Actors] {
        let dir = tempfile::tempdir().unwrap();
        fs::write(
            dir.path().join("checkpoint.bin"),
            include_bytes!("../fixtures/checkpoint-v1.bin"),
        )
        .unwrap();
        let resumed = Builder::from_checkpoint(dir.path()).unwrap().engine(engine);
        let outcome = resumed.time_limit(Duration::from_secs(60)).updates(5000).run().unwrap();
        let (first, last) = (&outcome.history()[0], &outcome.summary().metrics);
        assert_eq!((first.updates, last.updates, outcome.summary().nodes), (0, 5000, 4));
        assert!(
            last.objective.unwrap() < 0.7 * first.objective.unwrap() && last.crashes > 0,
            "{last:?}"
        );
    }
}

/// Each was stopped with messages in flight, on the kernels in its name.
#[test]
fn checkpoints_of_format_version_2_go_on_as_if_never_stopped_on_any_kernels() {
    let fixtures = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/checkpoints-v2");
    let files = fs::read_dir(fixtures).unwrap().map(|file| file.unwrap().path());
    let mut of_other_kernels = 0;
    for file in files.filter(|file| file.extension().unwrap() == "bin") {
        let dir = tempfile::tempdir().unwrap();
        fs::copy(&file, dir.path().join("checkpoint.bin")).unwrap();
        let open =
            || Builder::from_checkpoint(dir.path()).unwrap().time_limit(Duration::from_secs(3600));
        let saved = open().paused().start().unwrap().snapshot().blocking().unwrap().metrics.updates;
        // Waves have taken the place of what its supervisor did, so it goes on to other bits.
        if file.file_name().unwrap().to_str().unwrap().starts_with("tracking") {
            let finished = open().set("training.updates=auto").unwrap().run().unwrap();
            assert_eq!(finished.summary().converged, Some(true), "{file:?}");
            continue;
        }
        let resumed = open().updates(saved + 200).run().unwrap();
        let whole = Builder::from_config(resumed.config().clone());
        let whole = whole.checkpoint_dir(dir.path().join("whole")).run().unwrap();

        let same_kernels = file.file_stem().unwrap().to_str().unwrap().ends_with(kernel_name());
        of_other_kernels += usize::from(!same_kernels);
        let tolerance = if same_kernels { 0.0 } else { 1e-3 };
        let [resumed, whole] = [&resumed, &whole].map(|outcome| &outcome.summary().metrics);
        assert_eq!((resumed.averages, resumed.bytes), (whole.averages, whole.bytes), "{file:?}");
        for (resumed, whole) in [
            (resumed.consensus_distance, whole.consensus_distance),
            (resumed.objective.unwrap(), whole.objective.unwrap()),
        ] {
            assert!(
                (resumed - whole).abs() <= tolerance * whole,
                "{file:?}: {resumed} and {whole}"
            );
        }
    }
    assert!(of_other_kernels > 0);
}

/// It is `checkpoints-v2/tracking.toml`, stopped under message loss.
#[test]
fn a_checkpoint_of_format_version_3_goes_on_to_the_optimum() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("checkpoint.bin"), include_bytes!("../fixtures/checkpoint-v3.bin"))
        .unwrap();
    let resumed =
        Builder::from_checkpoint(dir.path()).unwrap().time_limit(Duration::from_secs(3600));
    assert_eq!(
        resumed.set("training.updates=auto").unwrap().run().unwrap().summary().converged,
        Some(true)
    );
}
