//! Three workers and a server that are killed, frozen, restarted and signaled at random.
//!
//! A seed fixes what is done and when, but not the processes' own timing. `MESHGRAD_CHAOS_SEEDS`
//! gives a number of seeds, or a range such as `17..18`.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use meshgrad::{Builder, Summary};
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::servers::{Server, Team};
use crate::rig::{Process, Shell, config, parameters};

/// A run takes about three seconds, nearly all of it asleep.
const SETTINGS: &str = "topology.kind=ring; topology.nodes=6; data.features=4; data.rows_per_node=10; \
    data.test_rows=20; wake.slot=20ms; wake.probability=0.3; runtime.threads=1; snapshots.every=50; \
    cluster.timeout=1s; cluster.wait=2s; cluster.outage=4s";
const ENDINGS: [&str; 2] =
    ["training.updates=270", "training.updates=unlimited; training.time_limit=3s"];

const SEEDS_AT_ONCE: usize = 8;

/// Far beyond the sum of all deadlines in the settings.
const HANG: Duration = Duration::from_secs(90);

/// How often each kind of ending was seen.
type Tally = Mutex<BTreeMap<&'static str, u32>>;

struct Worker {
    process: Process,
    frozen: bool,
    /// The updates of the results that were on disk when it was last started or thawed.
    found: u64,
}

struct Chaos<'a> {
    team: Team,
    server: Server,
    server_state: &'static str,
    workers: [Option<Worker>; 3],
    on_disk: Option<Summary>,
    story: String,
    tally: &'a Tally,
}

impl Chaos<'_> {
    #[track_caller]
    fn require(&self, holds: bool, what: impl FnOnce() -> String) {
        let logs = self.workers.iter().flatten().map(|worker| worker.process.log());
        assert!(holds, "{}\n{}\n{}", what(), self.story, logs.collect::<Vec<_>>().join("--\n"));
    }

    fn count(&self, what: &'static str) {
        *self.tally.lock().unwrap().entry(what).or_default() += 1;
    }

    fn updates_on_disk(&self) -> u64 {
        self.on_disk.as_ref().map_or(0, |summary| summary.metrics.updates)
    }

    /// Does what a service manager would: resumes if there is a checkpoint, and else starts afresh.
    fn start(&mut self, at: usize) {
        let mut command =
            match self.team.shell.path(&format!("result/checkpoint-{at}.bin")).exists() {
                true => {
                    self.team.shell.command(&format!("resume result/checkpoint-{at}.bin --json"))
                }
                false => self.team.command(at as u32, &self.server.url(), "--out result"),
            };
        let process = Process::start(command.env_remove("RUST_LOG"));
        self.workers[at] = Some(Worker { process, frozen: false, found: self.updates_on_disk() });
    }

    /// Brings back a worker that is dead or frozen, and does `harm` to any other.
    fn touch_worker(&mut self, at: usize, harm: &str) {
        let found = self.updates_on_disk();
        let done = match &mut self.workers[at] {
            None => {
                self.start(at);
                "start"
            }
            Some(worker) if worker.frozen && harm != "KILL" => {
                (worker.frozen, worker.found) = (false, found);
                worker.process.signal("CONT");
                "CONT"
            }
            Some(worker) => {
                worker.frozen = harm == "STOP";
                harm.split(' ').for_each(|signal| worker.process.signal(signal));
                harm
            }
        };
        self.story += &format!("worker {at}: {done}\n");
    }

    fn touch_server(&mut self, harm: &'static str) {
        self.server_state = match (self.server_state, harm) {
            ("KILL", _) => {
                self.server.start();
                "up"
            }
            (_, "KILL") => {
                self.server.kill();
                harm
            }
            (state, _) => {
                self.server.signal(if state == "STOP" { "CONT" } else { "STOP" });
                if state == "STOP" { "up" } else { "STOP" }
            }
        };
        self.story += &format!("server: {}\n", self.server_state);
    }

    /// Watches the folder and the workers for `time`, or until none is running.
    fn watch(&mut self, time: Duration) -> bool {
        let began = Instant::now();
        loop {
            (0..3).for_each(|at| self.check_exit(at));
            self.check_results();
            let idle = self.workers.iter().flatten().all(|worker| worker.frozen);
            if idle || began.elapsed() > time {
                self.story += &format!("after {:.1?}\n", began.elapsed());
                return idle;
            }
            std::thread::sleep(Duration::from_millis(25));
        }
    }

    fn check_exit(&mut self, at: usize) {
        let ended = self.workers[at].take_if(|worker| worker.process.status().is_some());
        let Some(Worker { process, found, .. }) = ended else { return };
        let ran = process.finish();
        self.story += &format!("worker {at} exits {}\n{}", ran.status, ran.stderr);
        let sound = [-1, 0, 1, 2, 130, 143].contains(&ran.status)
            && ["panicked", "a bug", "damaged", "are alive, but", "have not"]
                .iter()
                .all(|word| !ran.stderr.contains(word));
        self.require(sound, || format!("worker {at} broke down"));
        if ran.status == 0 {
            let summary: Summary = serde_json::from_str(&ran.stdout).unwrap();
            let worse = summary.metrics.updates < found || summary.cluster.unwrap().alone;
            self.require(!worse, || {
                format!("worker {at} exits 0 after {found} updates with {}", ran.stdout)
            });
            self.count("exit 0");
        }
        let endings = [
            "ended alone",
            "the run ended",
            "results of",
            "already holds",
            "same name",
            "nothing has come",
        ];
        endings
            .into_iter()
            .filter(|text| ran.stderr.contains(text))
            .for_each(|text| self.count(text));
    }

    /// Whatever anybody's exit status, results are whole and only ever get better.
    fn check_results(&mut self) {
        let read =
            |name| std::fs::read_to_string(self.team.shell.path(&format!("result/{name}"))).ok();
        let Some(text) = read("summary.json") else { return };
        let now: Summary = serde_json::from_str(&text).unwrap();
        if self.on_disk.as_ref() == Some(&now) {
            return;
        }
        let (history, nodes) = (read("metrics.csv").unwrap(), read("nodes.csv").unwrap());
        let whole =
            history.lines().last().unwrap().starts_with(&format!("{},", now.metrics.updates));
        let replaced = read("summary.json") != Some(text);
        // Only the reporter knows the other workers' nodes.
        let cluster = now.cluster.as_ref().unwrap();
        let known = if cluster.worker == cluster.reporter { 6 } else { 2 };
        self.require(replaced || whole && nodes.lines().count() == 1 + known, || {
            format!("{now:?}\n{history}{nodes}")
        });
        if let Some(before) = self.on_disk.replace(now.clone()) {
            let [was_alone, alone] =
                [&before, &now].map(|summary| summary.cluster.as_ref().unwrap().alone);
            let later =
                now.run_id == before.run_id && now.metrics.updates >= before.metrics.updates;
            self.require(later && (was_alone || !alone), || format!("{before:?} became {now:?}"));
            self.count("replaced by later results");
        }
    }

    fn check_checkpoint(&self, at: usize) {
        let (name, copy) = (format!("checkpoint-{at}.bin"), Shell::new());
        if std::fs::copy(self.team.shell.path(&format!("result/{name}")), copy.path(&name)).is_ok()
        {
            let alone = Builder::from_checkpoint(copy.path(&name)).and_then(|builder| {
                builder.set("cluster.wait=0s")?.set(&format!("cluster.name=check{at}"))
            });
            let model = alone.and_then(|builder| builder.paused().start()?.model().blocking());
            let sound = model
                .as_ref()
                .is_ok_and(|model| parameters(model).iter().all(|value| value.is_finite()));
            self.require(sound, || format!("{name} does not resume: {:?}", model.err()));
            self.count("checkpoints resumed");
        }
    }
}

fn survive(seed: u64, tally: &Tally) {
    let mut draws = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut draw = |below: usize| draws.random_range(0..below);
    let checkpoints = ["", "checkpoint.every=300ms", "checkpoint.every=300ms"][draw(3)];
    let settings =
        format!("{SETTINGS}; cluster.name=chaos{seed}; {}; {checkpoints}", ENDINGS[draw(2)]);
    let mut chaos = Chaos {
        team: Team::new(3, &config(&settings)),
        server: Server::new(""),
        server_state: "up",
        workers: Default::default(),
        on_disk: None,
        story: format!("seed {seed}: {settings}\n"),
        tally,
    };
    (0..3).for_each(|at| chaos.start(at));
    for _ in 0..3 + draw(7) {
        chaos.watch(Duration::from_millis(draw(1500) as u64));
        match draw(10) {
            0 | 1 => chaos.touch_server(["KILL", "STOP"][draw(2)]),
            2 => (0..3).for_each(|at| chaos.touch_worker(at, "TERM")),
            _ => chaos.touch_worker(
                draw(3),
                ["KILL", "STOP", "STOP", "TERM", "INT", "TERM TERM"][draw(6)],
            ),
        }
    }
    // Without a server, too, every worker that runs must end. The others then come back as stragglers.
    let server_returns_first = draw(4) > 0;
    for round in 0..3 {
        if chaos.server_state != "up" && (server_returns_first || round > 0) {
            chaos.touch_server("STOP");
        }
        for at in (0..3).filter(|_| round > 0) {
            let wakes = chaos.workers[at].is_some() && (round == 2 || draw(2) == 0);
            if wakes || round == 1 && chaos.workers[at].is_none() && draw(3) == 0 {
                chaos.touch_worker(at, "STOP");
            }
        }
        let ended = chaos.watch(HANG);
        chaos.require(ended, || "a worker hangs".into());
    }
    (0..3).for_each(|at| chaos.check_checkpoint(at));
    chaos.count("runs");
}

fn seeds() -> Range<u64> {
    let text = std::env::var("MESHGRAD_CHAOS_SEEDS").unwrap_or("6".into());
    let (first, end) = text.split_once("..").unwrap_or(("0", &text));
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
#[ignore = "needs nats-server"]
fn nothing_hangs_results_never_get_worse_and_every_checkpoint_resumes() {
    let (queue, tally, failed) = (Mutex::new(seeds()), Tally::default(), Mutex::new(Vec::new()));
    let next = || queue.lock().unwrap().next();
    std::thread::scope(|scope| {
        for _ in 0..SEEDS_AT_ONCE {
            scope.spawn(|| {
                let fails =
                    |&seed: &u64| std::panic::catch_unwind(|| survive(seed, &tally)).is_err();
                std::iter::from_fn(next)
                    .filter(fails)
                    .for_each(|seed| failed.lock().unwrap().push(seed));
            });
        }
    });
    let (tally, failed) = (tally.into_inner().unwrap(), failed.into_inner().unwrap());
    println!("{tally:#?}");
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
    // Enough seeds must reach the hard cases.
    let hard =
        ["exit 0", "ended alone", "the run ended", "results of", "replaced by later results"];
    assert!(seeds().count() < 100 || hard.iter().all(|case| tally.contains_key(case)));
}
