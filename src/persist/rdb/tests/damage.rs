//! Damaged and unsupported input is refused, and never causes a panic.

use super::*;

fn refusal(file: &[u8]) -> String {
    load(file).unwrap_err().to_string()
}

/// Changes a few bytes and zeroes the checksum, so that the decoders themselves meet the damage.
pub fn load_mutations(original: &[u8], rounds: usize) {
    let mut rng = fastrand::Rng::with_seed(original.len() as u64);
    for _ in 0..rounds {
        let mut file = original.to_vec();
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(9..file.len());
            file[at] = [rng.u8(..), file[at] ^ 1 << rng.u8(..8), 0, 0x80, 0x81, 0xff][rng.usize(..6)];
        }
        file.iter_mut().rev().take(8).for_each(|byte| *byte = 0);
        if let Ok(mut keys) = load(&file[..]) {
            assert_eq!(digest(&load(&save(&mut keys, true, None)[..]).unwrap()), digest(&keys));
        }
    }
}

#[test]
fn mutated_files_are_refused_or_load_as_sound_data() {
    for compress in [false, true] {
        load_mutations(&save(&mut sample_keys(6), compress, None), 1500);
    }
}

#[test]
fn every_truncation_and_every_flipped_bit_is_noticed() {
    let mut file = save(&mut sample_keys(3), true, None);
    for at in 9..file.len() {
        assert!(
            matches!(load(&file[..at]), Err(RdbError { problem: Problem::Truncated, offset }) if offset <= at as u64)
        );
        file[at] ^= 1 << (at % 8);
        assert!(load(&file[..]).is_err(), "byte {at}");
        file[at] ^= 1 << (at % 8);
    }
}

#[test]
fn a_huge_claimed_length_allocates_nothing() {
    let huge = b"\x81\x7f\xff\xff\xff\xff\xff\xff\xff";
    for kind in [0, 1, 2, 4, 5, 14, 15, 16, 18] {
        assert!(load(&file(9, &[&[kind, 1, b'k'], &huge[..]].concat())[..]).is_err());
    }
    assert!(refusal(&file(9, &[b"\0\x01k\xc3\x02", &huge[..], b"\0a"].concat())).contains("LZF"));
}

#[test]
fn what_cannot_be_loaded_is_named() {
    assert!(refusal(&file(99, b"")).contains("version 99"));
    assert!(refusal(b"VALKEY083\xff").contains("version 83"));
    assert!(refusal(b"VALKEY081\x17\x01k").contains("type or opcode 23"));
    assert!(refusal(&file(13, b"\x1a\x01k")).contains("type or opcode 26"));
    assert_eq!(load(&file(13, b"\0\x01k\x01v")[..]).unwrap().len(), 1);
    assert!(refusal(b"*2\r\n$6\r\nSELECT").contains("signature"));
    assert_eq!(refusal(&file(12, b"\x1a\x01k")), "unknown RDB value type or opcode 26 (at offset 10)");
    assert!(refusal(&file(9, b"\x07\x01k\x81\x45\xe2\x52\x38\xdf\x91\x2c\x00")).contains("'ReJSON-RL'"));
    assert!(refusal(&file(9, b"\x02\x01k\x02\x01a\x01a")).contains("repeats a member"));
    assert!(refusal(&file(9, b"\x03\x01k\x01\x01a\xfd")).contains("not a number"));
}

#[test]
fn a_payload_tells_a_bad_footer_from_a_bad_body() {
    let sealed = |body: &[u8], version: u16| {
        let covered = [body, &version.to_le_bytes()].concat();
        restore(&[&covered[..], &Checksum::of(&covered).value().to_le_bytes()].concat(), Limits::default())
    };
    assert!(sealed(b"\0\x01a", 9).is_ok());
    assert!(matches!(sealed(b"\0\x01a", 13), Err(PayloadError::Footer)));
    assert!(matches!(
        restore(b"\0\x01a\x09\0\0\0\0\0\0\0\0\0", Limits::default()),
        Err(PayloadError::Footer)
    ));
    assert!(matches!(sealed(b"\0\x02a", 9), Err(PayloadError::Body(_))));
    assert!(matches!(sealed(b"\x01\0", 9), Err(PayloadError::Body(_))));
}
