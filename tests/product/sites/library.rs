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
    // The longer ones travel in several pieces, and the last ends with a whole one.
    for len in [2, 1_000_003, 1 << 20] {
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
