//! HyperLogLog.

use crate::support::{Client, Server};

fn add_range(db: &mut Client, key: &str, numbers: std::ops::Range<u32>) {
    let elements: Vec<_> = numbers.map(|number| format!("user:{number}")).collect();
    db.run(&format!("PFADD {key} {}", elements.join(" ")));
}

#[test]
fn distinct_elements_are_counted_and_merged() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    db.expect("PFADD a", ":1");
    db.expect("PFADD a x y z", ":1");
    db.expect("PFADD a x", ":0");
    db.expect("PFADD b z w", ":1");
    db.expect("PFCOUNT a", ":3");
    db.expect("PFCOUNT a b absent", ":4");
    db.expect("PFMERGE b a", "+OK");
    db.expect("PFCOUNT b", ":4");
}

#[test]
fn other_strings_and_damaged_sketches_are_refused() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    db.expect("SET s text", "+OK");
    db.expect("PFADD s x", "-WRONGTYPE Key is not a valid HyperLogLog string value.");
    db.expect("PFADD h a b c", ":1");
    db.run("APPEND h junk");
    db.expect("PFCOUNT h", "-INVALIDOBJ Corrupted HLL object detected");
}

#[test]
fn the_stored_bytes_equal_those_of_a_stock_server() {
    let (ours, theirs) = (Server::holdfast().start(), Server::oracle().start());
    let [ours, theirs] = [&ours, &theirs].map(|server| {
        let (mut db, mut seen) = (server.client(), Vec::new());
        add_range(&mut db, "other", 0..300);
        for numbers in [0..1, 1..50, 50..900, 900..1600, 1600..20_000] {
            add_range(&mut db, "h", numbers);
            seen.extend(db.pipeline(&["GET h", "PFCOUNT h", "GET h", "PFMERGE union h other", "GET union"]));
        }
        seen
    });
    assert_eq!(ours, theirs);
}
