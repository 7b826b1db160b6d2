//! Sites inside a host program: a service that learns from samples, and a vector that is averaged.

use meshgrad::ndarray::Array2;
use meshgrad::{Builder, Neighbor, Site, SiteKey, Task};

use super::free_address;
use crate::rig::{builder, eventually};

/// Makes the builder of either of two sites, as often as one restarts.
fn pair() -> impl Fn(usize) -> Builder {
    let (keys, address) = ([(); 2].map(|()| SiteKey::generate().unwrap()), free_address());
    move |site| {
        let listen = if site == 0 { format!("peer.listen='{address}'") } else { String::new() };
        let neighbor = Neighbor::new(keys[1 - site].public(), (site == 1).then_some(&address));
        builder(&format!("peer.name=site{site}; {listen}"))
            .site_key(keys[site].clone())
            .neighbors([neighbor])
    }
}

fn is_near(site: &Site, x: f32, y: f32) -> bool {
    site.predict(&[x]).is_ok_and(|found| (found.values().unwrap()[0] - y).abs() < 0.2)
}

#[test]
fn a_service_learns_alone_and_a_newcomer_gets_its_model() {
    let sites = pair();
    let start = |site| sites(site).streaming(1, Task::Regression).start_site().unwrap();
    let first = start(0);
    for sample in 0..300 {
        let x = (sample % 10) as f32;
        first.push(&[x], 2.0 * x + 1.0).unwrap();
    }
    eventually("it learns alone", || is_near(&first, 4.0, 9.0));
    for _ in 0..2 {
        let second = start(1);
        eventually("they are linked", || second.status().sites.len() == 2);
        eventually("the newcomer has the model", || is_near(&second, 4.0, 9.0));
        assert!(first.status().to_prometheus().contains("meshgrad_link_up{neighbor=\"site1\"} 1"));
        drop(second);
        eventually("it goes on alone", || {
            first.status().sites.len() == 1 && is_near(&first, 4.0, 9.0)
        });
    }
}

#[test]
fn averaging_sites_agree_on_a_start_and_leave_with_the_mean_of_their_steps() {
    // The second start ends with a whole piece. The third is also averaged in pieces.
    for len in [2, 1 << 20, 2_500_003] {
        let sites = pair();
        let ramp = |slope: f32| Vec::from_iter((0..len).map(|at| slope * (1 + at % 7) as f32));
        let [first, second] = [0, 1].map(|site| {
            let start = Array2::from_shape_vec((1, len), ramp(1.0 + site as f32)).unwrap();
            sites(site).averaging(start).start_site().unwrap()
        });
        let starts = [&first, &second].map(|site| {
            let mut start = vec![0.0; len];
            eventually("they agree", || site.read(&mut start).unwrap());
            start
        });
        assert!(starts[0] == ramp(1.0) && starts[1] == ramp(1.0));
        assert!(first.step(&[0.0]).unwrap_err().to_string().contains("numbers, not 1"));
        for _ in 0..10 {
            first.step(&ramp(0.5)).unwrap();
            second.step(&ramp(0.25)).unwrap();
        }
        let [first, second] = [first.leave(), second.leave()]
            .map(|left| left.blocking().unwrap().model().parameters());
        assert!(first == second && first.len() == len);
        assert!(first.iter().zip(ramp(4.75)).all(|(found, right)| (found - right).abs() < 1e-3));
    }
}

#[test]
fn every_piece_of_a_long_vector_is_averaged_and_rounding_keeps_the_sum() {
    const LEN: usize = 1_100_003;
    for compression in ["none", "int8"] {
        let sites = pair();
        let both = [0, 1].map(|site| {
            let site = sites(site).set(&format!("training.compression={compression}")).unwrap();
            site.averaging(Array2::zeros((1, LEN))).start_site().unwrap()
        });
        let (zeros, mut vector) = (vec![0.0; LEN], vec![0.0; LEN]);
        for site in &both {
            eventually("they agree", || site.read(&mut vector).unwrap());
        }
        let change = Vec::from_iter((0..LEN).map(|at| 1.0 + (at % 7) as f32));
        let is_half = |vector: &[f32], error: f32| {
            vector.iter().zip(&change).all(|(found, whole)| (found - whole / 2.0).abs() < error)
        };
        both[0].step(&change).unwrap();
        eventually("half of it reaches the other", || {
            both[1].step(&zeros).unwrap();
            both[1].read(&mut vector).unwrap() && is_half(&vector, 0.1)
        });
        for left in both.each_ref().map(Site::leave) {
            assert!(is_half(&left.blocking().unwrap().model().parameters(), 1e-4));
        }
        assert!(both[0].step(&zeros).is_err() && both[0].read(&mut vector).is_err());
    }
}
