//! The wire format: round trips, true sizes, and damaged input.

use std::sync::Arc;
use std::time::Duration;

use meshgrad_learning::rows::{Stats, Table, Task};
use meshgrad_learning::{Compression, Model, ModelConfig};
use meshgrad_protocol::{Frame, Message as Said};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::node::{Envelope, Packet, Payload, Stamped};

const ORIGIN: Origin =
    Origin { run: RunId::from_bits(5), sender: Sender { worker: 2, instance: 7 } };

/// A codec, and an envelope of each kind.
fn sample(compression: Compression) -> (Codec, Vec<Envelope>) {
    let model = Model::new(&ModelConfig::default(), 5, Task::Classes(3), false).unwrap();
    let params = model.start(1, &Stats::of(&Table::zeros(0, 5)), Some(0));
    let payload = match compression {
        Compression::None => params,
        _ => Params::of_bytes(&model.encode(&params, compression)),
    };
    let (value, attempt) = (Payload { params: payload, weight: 0.25 }, 9);
    let share = Said::Share { round: 3, value: value.clone() };
    let messages = [
        Said::Lock { attempt },
        Said::Grant { attempt, version: 4, value: value.clone() },
        Said::Commit { attempt, mean: value },
        Said::Recall { attempt },
        Said::Yield { attempt },
        Said::Revoke { attempt },
        Said::Release { attempt },
        Said::Ping,
        share.clone(),
    ];
    let framed = (0..).zip(messages).map(Some).chain([None]).enumerate().map(|(at, body)| {
        let frame = Frame { sender: 1, receiver: 2, acknowledged: 3, body };
        Packet::Framed(Box::new(Stamped { frame, sent: 5, echo: (at % 2 == 0).then_some(6) }))
    });
    let envelopes =
        framed.chain([Packet::Bare(share)]).map(|packet| Envelope { from: 10, to: 11, packet });
    (
        Codec {
            values: crate::node::Codec::new(
                Arc::new(model.clone()),
                compression,
                crate::node::Channels::of(&model),
                false,
            ),
            cache: ParamsCache::default(),
        },
        envelopes.collect(),
    )
}

/// Envelopes in a form that can be compared.
fn contents(envelopes: &[Envelope], codec: &Codec) -> Vec<crate::node::stored::StoredEnvelope> {
    let codec = codec.values.clone();
    envelopes.iter().map(|envelope| envelope.save(&codec)).collect()
}

#[test]
fn envelopes_come_back_as_sent_and_are_as_long_as_they_are_counted() {
    for compression in [Compression::None, Compression::F16, Compression::Int8] {
        let (mut codec, envelopes) = sample(compression);
        let (bytes, payload) = (codec.encode(&envelopes), codec.values.bytes);
        let counted: u64 = envelopes.iter().map(|envelope| envelope.packet.wire_len(payload)).sum();
        assert_eq!(bytes.len() as u64, 1 + counted);
        let decoded = codec.decode(&bytes[1..]).unwrap();
        assert_eq!(contents(&decoded, &codec), contents(&envelopes, &codec));
    }
}

#[test]
fn parameters_of_the_wrong_size_or_not_finite_are_refused() {
    let (mut codec, envelopes) = sample(Compression::None);
    let commit = codec.encode(&envelopes[2..3]).split_off(1);
    let short = &commit[..commit.len() - 4];
    assert!(codec.decode(&commit).is_some() && codec.decode(short).is_none());
    assert!(codec.decode(&[&commit[..], &[0; 4]].concat()).is_none());
    assert!(codec.decode(&[short, &f32::NAN.to_le_bytes()].concat()).is_none());
}

#[test]
fn a_repeat_goes_as_a_hash_while_it_is_trusted_and_is_lost_if_the_first_was() {
    let remembering = |trust| Codec {
        cache: ParamsCache::new(1, 4096, Duration::from_secs(trust)),
        ..sample(Compression::None).0
    };
    let (commit, [mut sender, mut receiver, mut wary]) =
        (&sample(Compression::None).1[2..3], [60, 60, 0].map(remembering));
    let [whole, repeat] = [(); 2].map(|()| sender.encode(commit).split_off(1));
    assert_eq!(whole.len() - repeat.len(), 18 * 4 - 16);
    assert_eq!(receiver.decode(&repeat).unwrap().len(), 0);
    let [first, second] = [&whole, &repeat].map(|bytes| receiver.decode(bytes).unwrap());
    assert_eq!(contents(&first, &sender), contents(&second, &sender));
    assert_eq!(receiver.encode(&first)[1..], repeat, "what arrived goes back as a hash too");
    assert_eq!(wary.encode(commit), wary.encode(commit));
}

#[test]
fn version_3_has_this_header_and_others_are_named() {
    let mut bytes = Fragment::cut(ORIGIN, 16, b"ab", 9).next().unwrap().encode();
    let numbers = [5u64, 7, 18, 0, 2].map(u64::to_le_bytes).concat();
    assert_eq!(bytes, [b"MESH\x03\0\0\x02\0\0\0", &numbers[..], b"ab"].concat());
    bytes[4] = 1;
    assert_eq!(Fragment::decode(&bytes[..42]), Err(DecodeError::Version(1)));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_lost_fragment_costs_its_own_message_and_no_other(room in 1..30usize, lost in 0..20usize) {
        let messages = [[1; 25], [2; 25], [3; 25]];
        let fragments = (0..).zip(&messages).flat_map(|(at, message)| Fragment::cut(ORIGIN, 25 * at, message, room));
        let (mut reassembly, mut arrived) = (Reassembly::default(), Vec::new());
        for (_, fragment) in fragments.enumerate().filter(|&(at, _)| at != lost) {
            arrived.extend(reassembly.add(&Fragment::decode(&fragment.encode()).unwrap()).map(|whole| whole.to_vec()));
        }
        let spared = messages.iter().enumerate().filter(|&(at, _)| at != lost / 25usize.div_ceil(room));
        prop_assert_eq!(arrived, spared.map(|(_, message)| message.to_vec()).collect::<Vec<_>>());
    }

    #[test]
    fn damage_is_refused_or_read_as_the_envelopes_that_it_spells(at in 0..600usize, byte: u8, cut in 0..60usize) {
        let (mut codec, envelopes) = sample(Compression::None);
        let mut bytes = Fragment::cut(ORIGIN, 0, &codec.encode(&envelopes), 9999).next().unwrap().encode();
        bytes[at] = byte;
        let fragment = Fragment::decode(&bytes[..bytes.len() - cut * (at % 2)]).ok();
        let whole = fragment.and_then(|fragment| Reassembly::default().add(&fragment));
        if let Some(Message::Envelopes(spelled)) = whole.as_deref().and_then(Message::decode)
            && let Some(envelopes) = codec.decode(spelled).filter(|read| read.len() == envelopes.len())
        {
            prop_assert_eq!(&codec.encode(&envelopes)[1..], spelled);
        }
    }
}
