//! Draws the settings of one stress run from its seed.

use meshgrad_base::random::{Purpose, Stream, stream};
use rand::RngExt;

use crate::engine::Engine;
use crate::{Config, Result};

/// A run on two threads makes this many updates. Each further thread on a busy core slows every
/// average down, so runs on more get fewer.
const UPDATES: u64 = 40_000;
/// Faults repeat far less than thread schedules do, so many short runs find more than a few long ones.
const FAULTY_UPDATES: u64 = 2_000;

/// The share of runs with faults that also have a liar.
const LIARS: f64 = 0.25;

const THREADS: [u64; 6] = [2, 3, 4, 6, 8, 16];

/// `base` with the worst case filled in wherever it is silent.
pub(super) fn draw(base: &Config, seed: u64, faults: bool) -> Result<Config> {
    let mut case = Case { base, config: base.clone(), draws: stream(seed, Purpose::Stress, 0) };
    case.config.seed = seed;
    let faulty = faults || base.faults.any();

    let threads = case.pick(&THREADS);
    let graph = case.graph(threads);
    case.fill("topology", &graph)?;
    case.fill("runtime.threads", &threads.to_string())?;
    let simulated = base.runtime.engine == Engine::Simulator;
    let crowding = if simulated { 2 } else { case.config.runtime.threads.count().unwrap_or(2) };
    let updates =
        if faulty { FAULTY_UPDATES } else { (2 * UPDATES / crowding.max(2)).max(FAULTY_UPDATES) };
    if base.training.time_limit.is_none() {
        case.fill("training.updates", &updates.to_string())?;
    }
    case.fill("wake.probability", "1")?;
    let (averaging, algorithm) = (
        case.pick(&["0.5", "0.5", "0.9", "1"]),
        case.pick(&["neighborhood", "tracking", "corrected", "pairwise"]),
    );
    case.fill("training.average_probability", averaging)?;
    let algorithm = if base.distrusts_peers() { "pairwise" } else { algorithm };
    case.fill("training.algorithm", &format!("'{algorithm}'"))?;
    // The smaller the arithmetic, the more of the time goes to conflicts.
    case.fill("data", "{ features = 7, rows_per_node = 8, test_fraction = 0, classes = 2 }")?;
    case.fill("snapshots.every", "0")?;

    case.config.check().map_err(|error| base.locate(error))?;
    let nodes =
        meshgrad_formats::topology::build(&case.config.topology, seed)?.graph.nodes() as u64;
    let updates = case.config.training.budget().unwrap_or(updates);
    // Only a complete graph is sure to stay in one piece whoever is missing.
    if !base.spells_out("topology")
        && graph.contains("complete")
        && nodes > 3
        && case.draws.random()
    {
        let changes = case.membership(nodes, updates);
        case.fill("membership", &changes)?;
    }
    if faults {
        let mix = case.faults(nodes, updates);
        case.fill("faults", &mix)?;
    }
    if !simulated {
        let delivery = case.pick(&["'direct'", "'mailbox'"]);
        case.fill("runtime.delivery", delivery)?;
    }
    if faults && !base.spells_out("faults") && case.draws.random_bool(LIARS) {
        case.liar(nodes)?;
    }
    Ok(case.config)
}

struct Case<'a> {
    base: &'a Config,
    config: Config,
    draws: Stream,
}

impl Case<'_> {
    /// Sets a key or a whole table to a TOML value, unless the user has set any of it.
    fn fill(&mut self, key: &str, value: &str) -> Result<()> {
        if self.base.spells_out(key) { Ok(()) } else { self.config.set(&format!("{key}={value}")) }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.draws.random_range(0..choices.len() as u32) as usize]
    }

    /// A graph with a node for each thread.
    fn graph(&mut self, threads: u64) -> String {
        let few = threads + self.draws.random_range(0..=4);
        let many = 2 * self.draws.random_range(8..=16);
        match self.draws.random_range(0..6u32) {
            0 | 1 => format!("{{ kind = 'complete', nodes = {few} }}"),
            2 => format!("{{ kind = 'star', nodes = {many} }}"),
            3 => format!("{{ kind = 'regular', nodes = {many}, degree = {} }}", many / 2),
            4 => format!("{{ kind = 'erdos_renyi', nodes = {many}, probability = 0.4 }}"),
            _ => format!("{{ kind = 'ring', nodes = {} }}", few.max(3)),
        }
    }

    fn membership(&mut self, nodes: u64, updates: u64) -> String {
        let [join, cut, leave] = [0; 3].map(|_| self.draws.random_range(1..=updates.max(1)));
        let (newcomer, leave) = (nodes - 1, leave.max(cut));
        format!(
            "{{ changes = [{{ at = {join}, join = [{newcomer}] }}, \
             {{ at = {cut}, disconnect = [[0, 1]] }}, {{ at = {leave}, leave = [0] }}] }}"
        )
    }

    /// Adds a liar and a defense against it, unless the user's settings or the graph rule one out.
    fn liar(&mut self, nodes: u64) -> Result<()> {
        let graph =
            meshgrad_formats::topology::build(&self.config.topology, self.config.seed)?.graph;
        let alone = (0..nodes as u32).any(|node| graph.degree(node) < 2);
        if alone
            || ["training", "protocol", "stream"].iter().any(|table| self.base.spells_out(table))
        {
            return Ok(());
        }
        let attack = self.pick(&["noise", "flip", "little", "dissensus", "labels", "hold"]);
        let node = self.draws.random_range(0..nodes);
        self.fill("faults.liars", &format!("[{{ node = {node}, attack = '{attack}' }}]"))?;
        self.fill("training.algorithm", "'pairwise'")?;
        self.fill("defense.liars", "1")
    }

    /// Each kind of fault comes into about half the runs.
    fn faults(&mut self, nodes: u64, updates: u64) -> String {
        // Averages take turns, and each takes a few slots on lossy links.
        let slots = updates.max(100);
        let [slow, lost, apart] = [0; 3].map(|_| self.draws.random_range(0..nodes));
        let [cut_at, lost_at, uptime] = [0; 3].map(|_| self.draws.random_range(10..slots / 5));
        let [cut_lasts, downtime] = [0; 2].map(|_| self.pick(&[3, 30, 300, 1500]));
        let kinds = [
            format!("drop = {}", self.pick(&[0.02, 0.2, 0.4])),
            format!("duplicate = {}", self.pick(&[0.05, 0.3])),
            format!("reorder = {}", self.pick(&[0.05, 0.3])),
            format!("delay = '{}ms'", self.pick(&[1, 3])),
            format!("jitter = '{}ms'", self.pick(&[1, 8])),
            format!("slow = [{{ node = {slow}, factor = {} }}]", self.pick(&[3, 20])),
            format!("crash_fraction = 0.25, uptime = '{uptime}ms', downtime = '{downtime}ms'"),
            format!(
                "partitions = [{{ nodes = {:?}, at = '{cut_at}ms', lasts = '{cut_lasts}ms' }}]",
                (0..=apart / 2).collect::<Vec<_>>()
            ),
        ];
        let mut mix: Vec<_> = kinds.into_iter().filter(|_| self.draws.random()).collect();
        // Without its hub a star has no averages left to make, so a lost node is a later one.
        if nodes > 4 && lost > 0 && self.draws.random_bool(0.25) {
            let when = self.pick(&["any", "leading", "granting"]);
            mix.push(format!(
                "crashes = [{{ node = {lost}, at = '{lost_at}ms', when = '{when}' }}]"
            ));
        }
        if mix.is_empty() {
            mix.push("drop = 0.1".into());
        }
        format!("{{ {} }}", mix.join(", "))
    }
}
