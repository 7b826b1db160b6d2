//! Exhaustive checks of waves, beside averages and under faults.

use stateright::{Checker, Model, UniformChooser};

use super::model::{Budget, CONSISTENT, COUNTED_ONCE, RESTS, SERIAL, Scenario};
use super::sums::Flaw;
use super::{CYCLE, LINE, NONE, PAIR, TRIANGLE};

fn scenario(edges: &'static [(u32, u32)], averages: &'static [u8], budget: Budget) -> Scenario {
    Scenario { edges, averages, budget, locking: true, waves: 1, flaw: None }
}

fn check(name: &str, scenario: Scenario) {
    let checker = scenario.checker().spawn_dfs().join();
    println!("{name}: {} states", checker.unique_state_count());
    checker.assert_properties();
}

#[test]
fn any_two_nodes_of_a_triangle_start_rounds_of_two_waves() {
    let rounds = scenario(TRIANGLE, &[0; 3], Budget { rounds: 2, ..NONE });
    check("triangle with two rounds", Scenario { waves: 2, ..rounds });
}

#[test]
fn a_round_on_a_cycle_of_four() {
    check("4-cycle with a round", scenario(CYCLE, &[0; 4], Budget { rounds: 1, ..NONE }));
}

#[test]
fn a_wave_sums_each_average_wholly_or_not_at_all() {
    check("triangle with an average", scenario(TRIANGLE, &[0, 1, 0], Budget { rounds: 1, ..NONE }));
    check("3-line with two averages", scenario(LINE, &[1, 0, 1], Budget { rounds: 1, ..NONE }));
}

#[test]
fn a_round_ends_whichever_node_crashes() {
    check("3-line with a crash", scenario(LINE, &[0; 3], Budget { rounds: 1, crashes: 1, ..NONE }));
}

#[test]
fn a_round_of_two_waves_ends_after_a_loss_and_a_false_suspicion() {
    let rough = scenario(PAIR, &[0; 2], Budget { rounds: 1, losses: 1, suspicions: 1, ..NONE });
    check("pair with a loss and a false suspicion", Scenario { waves: 2, ..rough });
}

#[test]
fn a_broken_wave_is_caught() {
    for (flaw, property) in [(Flaw::AddsTwice, COUNTED_ONCE), (Flaw::IgnoresCut, CONSISTENT)] {
        let sound = scenario(PAIR, &[1, 0], Budget { rounds: 1, ..NONE });
        let broken = Scenario { flaw: Some(flaw), ..sound };
        broken.checker().spawn_dfs().join().assert_any_discovery(property);
    }
}

#[test]
fn a_line_of_three_with_a_false_suspicion() {
    let budget = Budget { rounds: 1, suspicions: 1, ..NONE };
    check(
        "3-line with a false suspicion",
        Scenario { waves: 2, ..scenario(LINE, &[0; 3], budget) },
    );
}

/// It has too many states to visit, so this takes seeded random walks.
#[test]
fn a_cycle_of_four_with_every_fault() {
    let budget = Budget { rounds: 2, losses: 2, reorders: 1, suspicions: 2, crashes: 1, ..NONE };
    let rough = Scenario { waves: 2, ..scenario(CYCLE, &[1, 0, 1, 0], budget) };
    let walks = rough.checker().target_state_count(200_000).spawn_simulation(1, UniformChooser);
    let walks = walks.join();
    for property in [SERIAL, COUNTED_ONCE, RESTS] {
        walks.assert_no_discovery(property);
    }
}
