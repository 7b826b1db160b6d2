//! Who counts as present, and who leaves when two processes cannot both stay.

use super::*;
use crate::config::Terms;
use crate::runtime::RunId;
use Stage::{Ready, Starting, Training};

const TIMEOUT: Duration = Duration::from_secs(4);
const OWN: Sender = Sender { worker: 1, instance: 50 };

fn handshake(seed: u64) -> Handshake {
    Handshake { settings: Terms::default().with("seed", seed), ..Handshake::default() }
}

/// Worker 1 of 3, with seed 1.
fn peers(own: Status) -> Peers {
    Peers { status: own, handshake: handshake(1), ..Peers::new(OWN, 3, TIMEOUT) }
}

fn at(stage: Stage) -> Status {
    Status { stage, ..Status::default() }
}

fn of_run(run: u64, attendance: f32) -> Status {
    Status { run: RunId::from_bits(run), attendance, ..at(Training) }
}

fn hear(peers: &mut Peers, (worker, instance): (u32, u64), status: Status, seed: u64) -> Admission {
    peers.contact(Sender { worker, instance }, Duration::ZERO);
    peers.hear(Sender { worker, instance }, status, Some(&handshake(seed)))
}

#[test]
fn silence_counts_only_while_something_else_is_heard() {
    let mut peers = peers(at(Training));
    assert_eq!(hear(&mut peers, (0, 7), at(Training), 1), Admission::New);
    peers.contact(OWN, 100 * TIMEOUT);
    assert!(!peers.is_first(Ready));
    (0..3).for_each(|_| _ = peers.contact(OWN, TIMEOUT / 4));
    assert!(peers.is_first(Ready));
}

#[test]
fn of_two_that_conflict_the_one_that_trains_stays_and_else_the_older() {
    let cases = [
        (Starting, (0, 7), Starting, true),
        (Starting, (0, 99), Starting, false),
        (Starting, (0, 99), Training, true),
        (Training, (0, 7), Starting, false),
        (Training, (1, 99), Starting, false),
        (Training, (1, 99), Training, true),
    ];
    for case @ (own, sender, stage, yields) in cases {
        let mut peers = peers(at(own));
        let admission = hear(&mut peers, sender, at(stage), 2);
        assert_eq!(matches!(admission, Admission::Yield(_)), yields, "{case:?}");
        assert_eq!(peers.heard().count(), 0);
    }
}

#[test]
fn of_two_runs_with_the_same_settings_the_fuller_stays_and_else_the_newer() {
    for case @ (run, attendance, yields) in
        [(4, 0.9, true), (6, 0.3, false), (6, 0.6, true), (4, 0.6, false)]
    {
        let admission = hear(&mut peers(of_run(5, 0.6)), (0, 7), of_run(run, attendance), 1);
        assert_eq!(matches!(admission, Admission::Yield(_)), yields, "{case:?}");
        assert_ne!(admission, Admission::New);
    }
}

#[test]
fn a_worker_that_returns_displaces_nobody_and_stays_only_if_its_run_is_still_there() {
    let returning = Status { returning: true, ..of_run(5, 1.0) };
    assert_eq!(hear(&mut peers(at(Starting)), (0, 7), returning, 2), Admission::Ignored);

    for run_goes_on in [false, true] {
        let mut peers = peers(of_run(5, 1.0));
        peers.contact(OWN, 100 * TIMEOUT);
        // This heartbeat had waited in the socket.
        hear(&mut peers, (2, 8), of_run(5, 1.0), 1);
        let reasons = (0..8).filter_map(|_| {
            peers.contact(OWN, TIMEOUT / 4);
            hear(&mut peers, (0, 99), at(Starting), 2);
            run_goes_on.then(|| hear(&mut peers, (2, 8), of_run(5, 1.0), 1));
            peers.review()
        });
        assert_eq!(reasons.count(), usize::from(!run_goes_on));
        assert!(!peers.status.returning);
    }
}

#[test]
fn a_second_process_replaces_a_live_worker_only_once_it_is_ready() {
    let mut peers = peers(at(Training));
    hear(&mut peers, (0, 7), at(Training), 1);
    assert_eq!(hear(&mut peers, (0, 8), at(Starting), 1), Admission::Ignored);
    assert_eq!(hear(&mut peers, (0, 8), at(Ready), 1), Admission::New);
    assert_eq!(hear(&mut peers, (0, 7), at(Training), 1), Admission::Ignored);
}
