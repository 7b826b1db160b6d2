//! Result folders: one writer, whole sets, and no result lost to another run, a signal or a full disk.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use meshgrad::{Builder, ErrorKind, ResultFolder};

use crate::rig::{Process, Shell, builder, config, eventually, run};

const SMALL: &str = "topology.nodes=4; topology.degree=2; data.features=4; data.rows_per_node=5; \
                     data.test_rows=20; training.updates=300";
const ENDLESS: &str = "--set training.updates=unlimited --set wake.slot=1ms";

fn shell() -> Shell {
    let shell = Shell::new();
    shell.write("small.toml", &config(SMALL).to_toml());
    shell
}

/// Every file under `dir`, hidden ones too.
fn files(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(dir).unwrap().map(|file| file.unwrap().path());
    let each = |path: PathBuf| match path.is_dir() {
        true => files(&path),
        false => [(path.clone(), fs::read(path).unwrap())].into(),
    };
    paths.flat_map(each).collect()
}

#[test]
fn a_folder_has_one_run_at_a_time_until_its_process_dies() {
    let shell = shell();
    let first =
        shell.spawn(&format!("run small.toml --out out {ENDLESS} --set checkpoint.every=20ms"));
    eventually("there is a checkpoint", || shell.path("out/checkpoint.bin").exists());
    let elsewhere = "run small.toml --out out --force --set checkpoint.dir=state";
    for second in
        ["resume out", elsewhere, "sweep small.toml --out out --force --set sweep.seeds=1"]
    {
        shell.refuses(second, 2, "another run is writing there");
    }
    let resumed = || Builder::from_checkpoint(shell.path("out")).unwrap().paused().start();
    assert_eq!(resumed().unwrap_err().kind(), ErrorKind::Config);
    drop(first);
    drop(resumed().unwrap());
    assert!(!shell.path("out/.lock").exists());
}

#[test]
fn a_checkpoint_that_has_moved_on_since_it_was_read_is_not_replaced() {
    let dir = tempfile::tempdir().unwrap();
    builder(&format!("{SMALL}; checkpoint.every=1h")).checkpoint_dir(dir.path()).run().unwrap();
    let [stale, fresh] = [(); 2].map(|()| Builder::from_checkpoint(dir.path()).unwrap());
    fresh.updates(900).run().unwrap();
    let refused = stale.updates(400).run().unwrap_err().to_string();
    assert!(refused.contains("is later than the checkpoint to resume from"), "{refused}");
}

#[test]
fn results_that_came_meanwhile_stay_and_the_new_ones_are_kept_beside_them() {
    let dir = tempfile::tempdir().unwrap();
    let [first, second] =
        [ResultFolder::create(dir.path()), ResultFolder::replace(dir.path())].map(Result::unwrap);
    let [a, b] = [SMALL; 2].map(run);
    assert_ne!(a.summary().run_id, b.summary().run_id);
    first.write(&a).unwrap();
    let before = files(dir.path());
    let refused = second.write(&b).unwrap_err().to_string();
    assert!(refused.contains("holds the results of another run"), "{refused}");
    let kept = Path::new(refused.rsplit_once("are in ").unwrap().1);
    assert_eq!(files(kept).len(), before.len());
    fs::remove_dir_all(kept).unwrap();
    assert_eq!(files(dir.path()), before);
    first.write(&b).expect("a folder replaces what it wrote itself");
}

#[test]
fn a_resume_replaces_another_runs_results_only_if_one_of_its_starts_was_forced() {
    let shell = shell();
    let run =
        |more: &str| shell.json(&format!("run small.toml --json --set checkpoint.every=1h {more}"));
    let (first, other) = (run("--out out"), run("--out other"));
    fs::copy(shell.path("other/checkpoint.bin"), shell.path("out/checkpoint.bin")).unwrap();
    shell.refuses("resume out --set training.updates=400", 2, "another run");
    assert!(shell.read("out/summary.json").contains(first["run_id"].as_str().unwrap()));
    assert_eq!(shell.json("resume out --json --force")["run_id"], other["run_id"]);

    fs::remove_file(shell.path("out/checkpoint.bin")).unwrap();
    let forced = shell
        .spawn(&format!("run small.toml --out out --force {ENDLESS} --set checkpoint.every=20ms"));
    eventually("there is a checkpoint", || shell.path("out/checkpoint.bin").exists());
    drop(forced);
    let resumed = shell.json("resume out --json --set training.updates=10");
    assert!(shell.read("out/summary.json").contains(resumed["run_id"].as_str().unwrap()));
}

/// A limit on the size of files makes the first write that is longer fail as on a full disk.
#[cfg(unix)]
#[test]
fn a_full_disk_leaves_the_earlier_files_whole_and_is_an_error() {
    let shell = shell();
    shell.json(
        "run small.toml --json --out out --set checkpoint.every=1h --set runtime.engine=simulator",
    );
    let checkpoint = shell.path("out/checkpoint.bin");
    let mut before = files(&shell.path("out"));
    let mut sizes: Vec<_> = before.values().map(|bytes| bytes.len() / 512).chain([0]).collect();
    sizes.sort();
    sizes.dedup();
    let mut failed = std::collections::BTreeSet::new();
    for blocks in sizes {
        let script = format!("trap '' XFSZ; ulimit -f {blocks}; exec \"$0\" resume out --json");
        let mut sh = std::process::Command::new("sh");
        sh.args(["-c", &script, env!("CARGO_BIN_EXE_meshgrad")]).current_dir(shell.path(""));
        let ran = crate::rig::Ran::from(sh.output().unwrap());
        ran.assert_refused(1, "File too large");
        failed.insert(ran.stderr.lines().last().unwrap().to_owned());
        let after = files(&shell.path("out"));
        assert!(Builder::from_checkpoint(&checkpoint).is_ok());
        before.insert(checkpoint.clone(), after[&checkpoint].clone());
        assert!(after == before, "{}", ran.stderr);
    }
    assert!(failed.len() >= 3, "{failed:?}");
}

#[cfg(target_os = "linux")]
#[test]
fn a_last_checkpoint_that_fails_costs_no_results_but_the_exit_status() {
    let shell = shell();
    fs::create_dir(shell.path("out")).unwrap();
    std::os::unix::fs::symlink("/dev/full", shell.path("out/.checkpoint.bin.partial")).unwrap();
    shell.refuses("run small.toml --out out --set checkpoint.every=1h", 1, "No space");
    assert!(shell.path("out/summary.json").exists());
}

#[cfg(unix)]
#[test]
fn one_stop_that_comes_twice_keeps_the_results_and_a_later_one_quits() {
    let shell = shell();
    let start = |out: &str| {
        let mut command = shell
            .command(&format!("run small.toml --out {out} {ENDLESS} --set snapshots.every=10"));
        let mut running = Process::start(command.env("RUST_LOG", "debug"));
        running.await_snapshots(2);
        running
    };
    let running = start("twice");
    // Two kinds of signal that wait for a frozen process arrive together, however busy the machine is.
    ["STOP", "INT", "TERM", "CONT"].iter().for_each(|signal| running.signal(signal));
    assert_eq!(running.finish().status, 0);
    assert!(shell.path("twice/summary.json").exists());

    // Opening a pipe that nobody reads stands for a disk that hangs.
    let mut running = start("stuck");
    let made = std::process::Command::new("mkfifo")
        .arg(shell.path("stuck/.checkpoint.bin.partial"))
        .status();
    assert!(made.unwrap().success());
    eventually("a second Ctrl-C ends it", || {
        running.signal("INT");
        std::thread::sleep(std::time::Duration::from_millis(300));
        running.status().is_some()
    });
    assert_eq!(running.finish().status, 130);
}
