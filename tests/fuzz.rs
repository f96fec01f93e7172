//! Runs the bodies of the fuzz targets on seeded mutations of their samples.
//!
//! The samples are left in `target/tmp/fuzz-samples`, for the real fuzzers to start from.

use std::fs;
use std::path::Path;

#[path = "../fuzz/src/lib.rs"]
mod targets;

const MUTATIONS: usize = 1000;

fn mutate(input: &mut Vec<u8>, random: &mut fastrand::Rng) {
    let at = random.usize(..=input.len());
    let end = random.usize(at..=input.len().min(at + 16));
    let byte = [random.u8(..), random.u8(b' '..=b'9'), 0, 0x7f, 0x80, 0xff][random.usize(..6)];
    match random.u8(..6) {
        0 => drop(input.drain(at..end)),
        1 => drop(input.splice(at..at, input[at..end].to_vec())),
        2 => input.insert(at, byte),
        _ => input.iter_mut().skip(at).take(1).for_each(|old| *old = byte),
    }
}

fn run(name: &str, check: fn(&[u8]), samples: &[Vec<u8>]) {
    let directory = Path::new(env!("CARGO_TARGET_TMPDIR")).join("fuzz-samples").join(name);
    fs::create_dir_all(&directory).unwrap();
    for (index, sample) in samples.iter().enumerate() {
        check(sample);
        fs::write(directory.join(index.to_string()), sample).unwrap();
    }
    let mut random = fastrand::Rng::with_seed(1);
    for sample in samples.iter().cycle().take(MUTATIONS) {
        let mut input = sample.clone();
        (0..random.usize(1..4)).for_each(|_| mutate(&mut input, &mut random));
        assert!(std::panic::catch_unwind(|| check(&input)).is_ok(), "on b\"{}\"", input.escape_ascii());
    }
}

macro_rules! tests {
    ($($name:ident),*) => {$(
        #[test]
        fn $name() {
            run(stringify!($name), targets::$name::check, &targets::$name::samples());
        }
    )*};
}

tests!(config, manifest, rdb, resp, segment);
