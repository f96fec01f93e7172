//! A manifest is refused, or means the same once written again. Each input is also tried with a right checksum,
//! and as a manifest of Redis, which must name no file outside its directory.

use crc_fast::CrcAlgorithm::Crc64Nvme;
use holdfast::internals::persist::aof::{Manifest, redis};

pub fn check(input: &[u8]) {
    assert!(redis::parse_manifest(input).iter().flatten().all(|name| !name.contains('/')));
    let sealed = [input, format!("checksum {}\n", crc_fast::checksum(Crc64Nvme, input)).as_bytes()].concat();
    for manifest in [input, &sealed].into_iter().flat_map(Manifest::parse) {
        assert_eq!(Manifest::parse(manifest.to_text().as_bytes()).expect("it was written here"), manifest);
    }
}

pub fn samples() -> Vec<Vec<u8>> {
    vec![
        Manifest::default().to_text().into(),
        b"file base seq 2 type b\nfile \"a b\" seq 3 type i\n".into(),
        b"holdfast-manifest 1\nbase 2 77\nsegment 1 0 18446744073709551615\nsegment 1 1 3\n".into(),
    ]
}
