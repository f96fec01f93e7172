//! Files that stock servers wrote, from the `rdb-corpus` folder under `HOLDFAST_SHARED`.

use std::path::PathBuf;

use super::*;

/// When the index's digests were taken, in Unix milliseconds: keys expired by then are not in them.
const RECORDED_AT: i64 = 1_796_000_000_000;

struct Sample {
    name: String,
    bytes: Vec<u8>,
    digest: Option<String>,
    note: String,
}

fn samples() -> Vec<Sample> {
    let shared = std::env::var_os("HOLDFAST_SHARED").expect("HOLDFAST_SHARED is set");
    let folder = PathBuf::from(shared).join("rdb-corpus");
    let index = std::fs::read_to_string(folder.join("INDEX.tsv")).unwrap();
    let sample = |row: &str| {
        let [name, _, loads_in, _, digest, note] = row.split('\t').collect::<Vec<_>>()[..] else {
            panic!("{row}")
        };
        let (bytes, digest) =
            (std::fs::read(folder.join(name)).unwrap(), (loads_in != "none").then(|| digest.into()));
        Sample { name: name.into(), bytes, digest, note: note.into() }
    };
    index.lines().skip(1).map(sample).collect()
}

#[test]
#[ignore = "needs HOLDFAST_SHARED"]
fn files_give_the_recorded_digests_also_after_a_reload() {
    for sample in samples() {
        let Some(recorded) = sample.digest else { continue };
        let mut keys = load(&sample.bytes[..]).unwrap_or_else(|error| panic!("{}: {error}", sample.name));
        keys.retain(|key| key.deadline.is_none_or(|deadline| deadline > RECORDED_AT));
        assert_eq!(digest(&keys), recorded, "{}", sample.name);
        for step_bytes in [None, Some(100)] {
            assert_same(&load(&save(&mut keys, true, step_bytes)[..]).unwrap(), &keys);
        }
    }
}

#[test]
#[ignore = "needs HOLDFAST_SHARED"]
fn files_that_need_a_module_are_refused_by_its_name() {
    for sample in samples().into_iter().filter(|sample| sample.note.starts_with("module")) {
        let module = sample.note.split("needs ").nth(1).and_then(|rest| rest.split(';').next()).unwrap();
        let error = load(&sample.bytes[..]).unwrap_err().to_string();
        assert!(error.contains(&format!("module '{module}'")), "{}: {error}", sample.name);
    }
}

#[test]
#[ignore = "needs HOLDFAST_SHARED"]
fn valkeys_field_deadlines_are_read() {
    for sample in samples().into_iter().filter(|sample| sample.bytes.starts_with(b"VALKEY")) {
        let keys = load(&sample.bytes[..]).unwrap();
        let Value::Hash(hash) = &keys[0].value else { panic!("not a hash") };
        let fields = [b"F1", b"F2", b"F3"].map(|name| hash.get(name).unwrap());
        assert_eq!(fields.map(|field| field.value), [b"V1", b"V2", b"V3"]);
        assert_eq!(fields.map(|field| field.deadline > Some(RECORDED_AT)), [true, true, false]);
    }
}

#[test]
#[ignore = "needs HOLDFAST_SHARED"]
fn mutated_stock_files_never_cause_a_panic() {
    for sample in samples().into_iter().filter(|sample| sample.bytes.len() < 2000) {
        damage::load_mutations(&sample.bytes, 200);
    }
}
