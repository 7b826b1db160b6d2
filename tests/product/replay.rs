//! Traces, and what `replay` makes of whole, split and damaged ones.

use meshgrad::{Guarantee, Replay};
use serde_json::{Value, json};

use crate::rig::{ENGINES, Shell, builder};

const SMALL: &str = "topology.nodes=8; data.features=4; data.classes=3; data.rows_per_node=20";

/// Long enough for leases to end, so that traces have lapses and late commits.
const ROUGH: &str = "wake.probability=0.2; training.updates=6000; faults.drop=0.1; \
    faults.duplicate=0.1; faults.reorder=0.1; faults.delay=1ms; \
    faults.crash_fraction=0.25; faults.uptime=300ms; faults.downtime=50ms; \
    faults.slow=[{node=5,factor=2}]; \
    faults.partitions=[{nodes=[0,1,2],at='300ms',lasts='1s'},{nodes=[3,4],at='2s',lasts='1s'}]";

const CHANGES: &str = "membership.rewire_every=700; \
    membership.changes=[{at=500,join=[7]},{at=1500,leave=[6]}]";

fn record(shell: &Shell, overrides: &str) -> Vec<Value> {
    let builder = builder(&format!("{SMALL}; {overrides}"));
    builder.trace(shell.path("run.jsonl")).overwrite(true).run().unwrap();
    shell.read("run.jsonl").lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn write(shell: &Shell, name: &str, lines: &[Value]) {
    shell.write(name, &lines.iter().map(|line| format!("{line}\n")).collect::<String>());
}

fn replay_lines(shell: &Shell, lines: &[Value]) -> Replay {
    write(shell, "edited.jsonl", lines);
    meshgrad::replay([shell.path("edited.jsonl")]).unwrap()
}

/// A trace with every kind of line, from the first seed that gives one.
fn eventful(shell: &Shell, overrides: &str) -> Vec<Value> {
    let traces = (1..50)
        .map(|seed| record(shell, &format!("{ROUGH}; {overrides}; {}; seed={seed}", ENGINES[0])));
    traces.into_iter().find(|lines| lines.iter().any(|line| line["op"] == "late")).unwrap()
}

#[test]
fn runs_replay_bit_for_bit_on_every_engine() {
    let shell = Shell::new();
    let settings = [
        "",
        "training.algorithm=corrected; training.momentum=0.5",
        "training.algorithm=pairwise; model.kind=mlp; model.hidden=[4]; training.batch_size=3",
        "training.compression=int8; model.l1=0.001",
        "training.algorithm=centralized",
        CHANGES,
        ROUGH,
        &format!("{ROUGH}; {CHANGES}; training.algorithm=corrected; training.compression=f16"),
    ];
    for (engine, settings) in ENGINES.iter().flat_map(|engine| settings.map(|s| (engine, s))) {
        record(&shell, &format!("{engine}; {settings}; training.updates=3000"));
        let replay = meshgrad::replay([shell.path("run.jsonl")]).unwrap();
        assert_eq!((replay.violation, replay.updates), (None, 3000), "{engine}; {settings}");
    }
}

#[test]
#[ignore = "takes several seconds"]
fn a_million_updates_on_four_threads_replay() {
    let shell = Shell::new();
    let sets = "--set training.updates=1000000 --set runtime.threads=4";
    assert_eq!(shell.json(&format!("run empty.toml {sets} --trace t --json"))["threads"], 4);
    let replay = shell.json("replay t --json");
    assert_eq!((&replay["identical"], &replay["updates"]), (&json!(true), &json!(1_000_000)));
}

#[test]
fn any_update_removed_repeated_or_altered_fails() {
    let shell = Shell::new();
    let lines = eventful(&shell, CHANGES);
    assert!(replay_lines(&shell, &lines).identical);
    for op in ["gradient", "average", "lapse", "late", "join", "leave"] {
        let at = lines.iter().position(|line| line["op"] == op).unwrap();
        let line = &lines[at];
        let (member, version) = line["read"].as_object().unwrap().iter().next_back().unwrap();
        let mut edits = vec![vec![], vec![line.clone(); 2]];
        let mut alter = |change: &dyn Fn(&mut Value)| {
            let mut altered = line.clone();
            change(&mut altered);
            edits.push(vec![altered]);
        };
        alter(&|line| line["op"] = json!(if op == "gradient" { "average" } else { "gradient" }));
        alter(&|line| line["read"][member] = json!(version.as_u64().unwrap() + 1));
        alter(&|line| line["read"][member] = json!(u64::MAX));
        alter(&|line| line["read"]["4000000000"] = json!(0));
        alter(&|line| drop(line["read"].as_object_mut().unwrap().remove(member)));
        alter(&|line| line["stretch"] = json!(1.5));
        for field in ["node", "leader", "granted"] {
            alter(&|line| line[field] = json!(line[field].as_u64().unwrap_or(0) ^ 1));
        }
        for edit in edits {
            let edited = [&lines[..at], &edit, &lines[at + 1..]].concat();
            assert!(!replay_lines(&shell, &edited).identical, "{line} as {edit:?}");
        }
    }
}

#[test]
fn the_arithmetic_is_redone_and_not_taken_on_trust() {
    let shell = Shell::new();
    let mut lines = record(&shell, "training.updates=300");
    let step = lines.iter().rposition(|line| line["op"] == "gradient").unwrap();
    lines[step]["stretch"] = json!(0.5);
    let violation = replay_lines(&shell, &lines).violation.unwrap();
    assert_eq!(violation.guarantee, Guarantee::Serializability);
    assert!(violation.cause.contains("other parameters"), "{violation}");
}

#[test]
fn a_run_without_locks_does_not_replay() {
    let shell = Shell::new();
    let lines = record(&shell, "protocol.locking=false; wake.probability=1; training.updates=500");
    assert_eq!(replay_lines(&shell, &lines).violation.unwrap().guarantee, Guarantee::Exclusion);
}

#[test]
fn the_command_names_the_place_and_tells_a_failed_trace_from_an_unusable_one() {
    let shell = Shell::new();
    shell.write("rows.csv", &"x,y\n1,a\n2,b\n3,a\n4,b\n".replace("1,a\n", &"1,a\n".repeat(20)));
    let run = "run empty.toml --set data.path=rows.csv --set topology.nodes=4";
    shell.json(&format!("{run} --set training.updates=200 --trace good --json"));
    assert!(shell.run("replay good").stdout.contains("identical, bit for bit, on all 4 nodes"));

    let good = shell.read("good");
    let lines: Vec<_> = good.split_inclusive('\n').collect();
    let kernel = format!("\"{}\"", meshgrad::kernel_name());
    let cases = [
        ([&lines[..10], &lines[9..]].concat().concat(), 1, "exclusion fails at bad:11: version"),
        (lines[..50].concat(), 1, "bad:50: the trace is cut off"),
        (good[..good.len() - 30].into(), 1, "bad:202: the trace is cut off"),
        (good.clone() + lines[1], 1, "bad:203: the trace goes on"),
        (good.repeat(2), 1, "exclusion fails"),
        (String::new(), 2, "not a meshgrad trace"),
        (lines[1..].concat(), 2, "not a meshgrad trace"),
        (good.replacen("\"version\":2", "\"version\":9", 1), 2, "format version 9"),
        (good.replacen(&kernel, "\"other\"", 1), 2, "the other kernels"),
        (good.clone() + &good.replacen("seed = 1", "seed = 2", 1), 2, "another run"),
    ];
    for (text, status, message) in cases {
        shell.write("bad", &text);
        shell.refuses("replay bad", status, message);
    }
    shell.write("rows.csv", &shell.read("rows.csv").replace("1,a", "7,a"));
    shell.refuses("replay good", 2, "has changed");
}

#[test]
fn a_trace_of_format_version_1_still_reads() {
    match meshgrad::replay([concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/trace-v1.jsonl")])
    {
        Ok(replay) => assert_eq!((replay.violation, replay.updates), (None, 60)),
        // It was written with the AVX-512 kernels, and others round differently.
        Err(error) => {
            assert!(error.to_string().contains("the order of the updates is sound"), "{error}")
        }
    }
}

#[test]
fn a_trace_of_format_version_2_still_reads() {
    match meshgrad::replay([concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/trace-v2.jsonl")])
    {
        Ok(replay) => assert!(replay.identical && replay.updates > 0, "{replay:?}"),
        // Without AVX2, or after a new revision of the arithmetic.
        Err(error) => {
            assert!(error.to_string().contains("the order of the updates is sound"), "{error}")
        }
    }
}

/// The traces that `workers` processes would have written, each hosting every so-manyth node.
fn split(lines: &[Value], workers: u64) -> Vec<Vec<Value>> {
    let (end, updates) = lines[1..].split_last().unwrap();
    let part = |worker| {
        let hosted = |line: &&Value| line["node"].as_u64().unwrap() % workers == worker;
        let endings: Vec<_> = end["end"].as_array().unwrap().iter().filter(hosted).collect();
        // Checksums add up, so one part can carry the whole run's.
        let checksum = if worker == 0 { end["checksum"].clone() } else { json!("0") };
        let end = json!({"end": endings, "checksum": checksum});
        [&lines[0]]
            .into_iter()
            .chain(updates.iter().filter(hosted))
            .chain([&end])
            .cloned()
            .collect()
    };
    (0..workers).map(part).collect()
}

#[test]
fn the_traces_of_several_workers_replay_apart_or_joined_in_any_order() {
    let shell = Shell::new();
    let mut parts = split(&eventful(&shell, ""), 3);
    for _ in 0..3 {
        parts.rotate_left(1);
        let replay = replay_lines(&shell, &parts.concat());
        assert_eq!((replay.violation, replay.processes, replay.updates), (None, 3, 6000));
    }
    ["a", "b", "c"].iter().zip(&parts).for_each(|(name, part)| write(&shell, name, part));
    assert_eq!(shell.json("replay c b a --json")["identical"], true);
    assert_eq!(shell.run("replay a b").status, 1);
    parts[1].remove(100);
    assert!(!replay_lines(&shell, &parts.concat()).identical);
}
