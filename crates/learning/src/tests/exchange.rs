//! Parameters as bytes.

use super::*;

const FORMS: [(Compression, f32); 3] =
    [(Compression::None, 0.0), (Compression::F16, 1.0 / 2048.0), (Compression::Int8, 1.0 / 253.0)];

#[test]
fn each_form_round_trips_within_its_precision() {
    for (problem, sparse) in Problem::all(0.0, 0.0).iter().flat_map(|p| [(p, false), (p, true)]) {
        let model = problem.model(sparse);
        let params = problem.start(&model);
        let largest = params.iter().fold(0.0_f32, |top, value| top.max(value.abs()));
        for (form, precision) in FORMS {
            let bytes = model.encode(&params, form);
            assert_eq!(bytes.len(), model.encoded_len(form));
            let decoded = listed(&model, &model.decode(&bytes, form).unwrap());
            let mut errors =
                decoded.iter().zip(listed(&model, &params)).map(|(a, b)| (a - b).abs());
            assert!(errors.all(|error| error <= precision * largest), "{form:?} of {model:?}");
        }
    }
}

#[test]
fn a_difference_of_packed_vectors_adds_the_bits_that_unpacking_them_would() {
    for (problem, sparse) in Problem::all(0.0, 0.0).iter().flat_map(|p| [(p, false), (p, true)]) {
        let model = problem.model(sparse);
        let start = problem.start(&model);
        let times = |factor: f32| Vec::from_iter(start.iter().map(|value| factor * value));
        for form in [Compression::F16, Compression::Int8] {
            let [plus, minus] = [3e7, -0.7].map(|factor| model.encode(&times(factor), form));
            let (mut fused, mut plain) = (times(1.0), times(1.0));
            model.add_difference([&plus, &minus], form, &mut fused);
            let [plus, minus] = [plus, minus].map(|bytes| model.decode(&bytes, form).unwrap());
            crate::add_difference(&mut plain, 1.0, &plus, &minus);
            assert!(fused == plain && fused != times(1.0), "{form:?} of {model:?}");
        }
    }
}

#[test]
fn eight_bits_are_over_three_point_seven_times_smaller() {
    let model = Model::new(&ModelConfig::default(), 256, Task::Classes(10), false).unwrap();
    assert_eq!(model.encoded_len(Compression::None), 4 * 2570);
    assert!(3.7 * model.encoded_len(Compression::Int8) as f64 <= 4.0 * 2570.0);
}

#[test]
fn the_bytes_are_little_endian_and_extremes_survive() {
    let model = Model::new(&config(ModelKind::Lasso), 1, Task::Regression, false).unwrap();
    let encode = |values: [f32; 2], form| model.encode(&Params::copy_of(&values), form);
    assert_eq!(encode([1.0, -2.0], Compression::None), [0, 0, 0x80, 0x3f, 0, 0, 0, 0xc0]);
    assert_eq!(encode([1.0, -2.0], Compression::F16), [0, 0, 0x3c, 0, 0xc0]);
    let large = [3.0, -204_800.0];
    assert_eq!(
        model.decode(&encode(large, Compression::F16), Compression::F16).unwrap()[..2],
        large
    );
    assert_eq!(encode([-127.0, 2.6], Compression::Int8), [0, 0, 0x80, 0x3f, 0x81, 3]);
    for (form, _) in FORMS {
        assert_eq!(model.decode(&encode([0.0; 2], form), form).unwrap()[..2], [0.0; 2]);
        assert!(model.decode(&encode([1.0; 2], form)[1..], form).is_none());
        for bad in [f32::NAN, f32::INFINITY] {
            assert!(model.decode(&encode([1.0, bad], form), form).is_none(), "{bad} as {form:?}");
        }
    }
}
