//! Bitmaps and bitfields.

use crate::support::Server;

#[test]
fn bits_are_set_read_and_counted() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    db.expect("SETBIT b 1 1", ":0");
    db.expect("SETBIT b 1 1", ":1");
    db.expect("GET b", "'@'");
    db.expect("GETBIT b 1000", ":0");
    db.expect("SETBIT b 4294967296 1", "-ERR bit offset is not an integer or out of range");
    db.expect("SETBIT b 0 2", "-ERR bit is not an integer or out of range");
    db.expect("SET s foobar", "+OK");
    db.expect("BITCOUNT s", ":26");
    db.expect("BITCOUNT s 1 1", ":6");
    db.expect("BITCOUNT s 5 30 BIT", ":17");
    db.expect("BITCOUNT s -6 -7", ":0");
    db.expect("BITCOUNT s 0", "-ERR syntax error");
}

#[test]
fn a_search_for_zero_runs_past_the_string_unless_it_has_an_end() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    db.expect("BITPOS ones 0", ":0");
    db.expect("BITFIELD ones SET u16 0 65535", "[:0]");
    db.expect("BITPOS ones 0", ":16");
    db.expect("BITPOS ones 0 0 -1", ":-1");
    db.expect("BITPOS ones 1 11 13 BIT", ":11");
    db.expect("BITPOS ones 1 2", ":-1");
}

#[test]
fn a_bitmap_works_across_the_chunks_of_a_long_string() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    db.expect("SETBIT long 2000000 1", ":0");
    db.expect("BITFIELD long SET u16 524280 65535 GET u8 524284", "[:0, :255]");
    db.expect("BITCOUNT long", ":17");
    db.expect("BITCOUNT long 524285 524290 BIT", ":6");
    db.expect("BITPOS long 1 65537", ":2000000");
    db.expect("BITOP NOT inverse long", ":250001");
    db.expect("BITPOS inverse 0", ":524280");
}

#[test]
fn bitop_pads_short_sources_and_deletes_an_empty_result() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    db.expect("MSET a abc b a", "+OK");
    db.expect("BITOP AND out a b", ":3");
    db.expect("GET out", r"'a\x00\x00'");
    db.expect("BITOP XOR out a b absent", ":3");
    db.expect("GET out", r"'\x00bc'");
    db.expect("BITOP OR out absent", ":0");
    db.expect("EXISTS out", ":0");
    db.expect("BITOP NOT out a b", "-ERR BITOP NOT must be called with a single source key.");
}

#[test]
fn a_bitfield_wraps_saturates_or_fails_on_overflow() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    db.expect("BITFIELD f SET i8 #1 127 INCRBY i8 #1 1", "[:0, :-128]");
    db.expect("BITFIELD f OVERFLOW SAT INCRBY i8 #1 -5 OVERFLOW FAIL INCRBY u2 0 4", "[:-128, nil]");
    db.expect("BITFIELD f OVERFLOW SAT SET u4 0 -1 GET u4 0", "[:0, :15]");
    db.expect(
        "BITFIELD f SET i64 3 -9223372036854775808 INCRBY i64 3 -1",
        "[:-8935141660703064064, :9223372036854775807]",
    );
    db.expect("BITFIELD f GET u64 0", "-ERR Invalid bitfield type...");
    db.expect("BITFIELD_RO f SET u8 0 1", "-ERR BITFIELD_RO only supports the GET subcommand");
    db.expect("BITFIELD absent GET u8 0", "[:0]");
    db.expect("EXISTS absent", ":0");
}

#[test]
fn a_bitfield_that_only_grew_the_string_is_logged() {
    let server = Server::holdfast().with_log("always").start();
    server.client().expect("BITFIELD f OVERFLOW FAIL INCRBY u2 80 9", "[nil]");
    server.crash_and_restart().client().expect("STRLEN f", ":11");
}
