//! Exhaustive checks of the production state machine with stateright.

mod model;
mod sums;
mod waves;
mod world;

use stateright::{Checker, Model};

use model::{Budget, Scenario};
use world::World;

const PAIR: &[(u32, u32)] = &[(0, 1)];
const LINE: &[(u32, u32)] = &[(0, 1), (1, 2)];
const TRIANGLE: &[(u32, u32)] = &[(0, 1), (1, 2), (0, 2)];
const CYCLE: &[(u32, u32)] = &[(0, 1), (1, 2), (2, 3), (0, 3)];

const NONE: Budget = Budget {
    steps: 0,
    losses: 0,
    duplicates: 0,
    reorders: 0,
    suspicions: 0,
    crashes: 0,
    rounds: 0,
};
const STEP: Budget = Budget { steps: 1, ..NONE };
const ROUGH: Budget = Budget { losses: 1, duplicates: 1, crashes: 1, ..NONE };

/// Visits every state of a scenario in which each node leads so many averages, and prints their number.
fn check(name: &str, edges: &'static [(u32, u32)], averages: &'static [u8], budget: Budget) {
    let scenario = Scenario { edges, averages, budget, locking: true, waves: 1, flaw: None };
    let checker = scenario.checker().spawn_dfs().join();
    println!("{name}: {} states", checker.unique_state_count());
    checker.assert_properties();
}

#[test]
fn a_pair() {
    check("pair", PAIR, &[3, 3], Budget { steps: 2, ..NONE });
}

#[test]
fn a_line_of_three() {
    check("3-line", LINE, &[1, 1, 1], STEP);
}

#[test]
fn a_pair_with_loss_duplication_and_a_crash() {
    check("pair with loss, duplication and a crash", PAIR, &[1, 1], ROUGH);
}

#[test]
fn a_line_of_three_with_loss_duplication_and_a_crash() {
    check("3-line whose ends lead, with loss, duplication and a crash", LINE, &[1, 0, 1], ROUGH);
}

#[test]
fn a_pair_with_a_lease_that_ends_too_soon() {
    check("pair with a false suspicion", PAIR, &[1, 1], Budget { steps: 1, suspicions: 1, ..NONE });
}

#[test]
fn without_locks_the_check_fails() {
    let scenario = Scenario {
        edges: PAIR,
        averages: &[1, 1],
        budget: STEP,
        locking: false,
        waves: 1,
        flaw: None,
    };
    scenario.checker().spawn_dfs().join().assert_any_discovery(model::SERIAL);
}

#[test]
fn a_triangle() {
    check("triangle", TRIANGLE, &[1, 1, 1], NONE);
}

#[test]
fn a_late_commit_is_added_before_its_leader_is_granted_the_lock_again() {
    let mut world = World::new(2, true, true);
    let lead = |world: &mut World| {
        world.visit(0, |protocol, _| _ = protocol.lead(1, [(1, false)].into_iter()))
    };
    let deliver = |world: &mut World, ends, place| {
        let link = world.links.iter().position(|link| link.0 == ends).unwrap();
        let (ends, packet) = world.take(link, place);
        world.deliver(ends, packet);
    };
    lead(&mut world);
    deliver(&mut world, (0, 1), 0);
    world.visit(1, |protocol, context| protocol.suspect(0, context));
    // The leader commits on the grant, hears that it was revoked, and starts its next average.
    deliver(&mut world, (1, 0), 0);
    deliver(&mut world, (1, 0), 0);
    lead(&mut world);
    // That request overtakes the commit, so the link hands both over at once.
    let request = world.links[0].1.len() - 1;
    deliver(&mut world, (0, 1), request);
    deliver(&mut world, (0, 1), 0);

    assert!(world.peers[1].protocol.is_locked());
    assert_eq!(world.late_commits, 1);
    assert_eq!(world.peers[1].value, world.peers[0].value);
}

/// Run these with `cargo test --lib exhaustive -- --ignored --nocapture`.
mod exhaustive {
    use super::*;

    #[test]
    #[ignore = "takes minutes"]
    fn a_cycle_of_four() {
        check("4-cycle", CYCLE, &[1, 1, 1, 1], NONE);
    }

    #[test]
    #[ignore = "takes minutes"]
    fn a_pair_with_every_fault() {
        check(
            "pair with every fault",
            PAIR,
            &[1, 1],
            Budget { steps: 1, reorders: 1, suspicions: 1, ..ROUGH },
        );
    }

    #[test]
    #[ignore = "takes minutes"]
    fn a_line_of_three_leaders_with_loss_duplication_and_a_crash() {
        check("3-line with loss, duplication and a crash", LINE, &[1, 1, 1], ROUGH);
    }
}
