//! Streams and their consumer groups.

use crate::support::{Client, Server, wait_until};

/// Fills stream `s` with the entries `1-0` to `count-0`.
fn filled(server: &Server, count: u32) -> Client {
    let mut db = server.client();
    db.pipeline(&(1..=count).map(|ms| format!("XADD s {ms} n {ms}")).collect::<Vec<_>>());
    db
}

fn wait_until_blocked(db: &mut Client, count: u32) {
    wait_until("the readers block", || db.info("blocked_clients") == count.to_string());
}

#[test]
fn ids_only_rise() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    db.expect("XADD s 0-0 a 1", "-ERR The ID specified in XADD must be greater than 0-0");
    db.expect("XADD s NOMKSTREAM * a 1", "nil");
    db.expect("XADD s 0-* a 1", "'0-1'");
    db.expect("XADD s 5-* a 1", "'5-0'");
    db.expect(
        "XADD s 5 a 1",
        "-ERR The ID specified in XADD is equal or smaller than the target stream top item",
    );
    db.expect("XSETID s 4", "-ERR The ID specified in XSETID is smaller than the target stream top item");
    db.expect("XSETID s 9000000000000-18446744073709551615", "+OK");
    db.expect("XADD s * a 1", "'9000000000001-0'");
    db.expect("XADD s * a", "-ERR wrong number of arguments for 'xadd' command");
}

#[test]
fn ranges_skip_deleted_entries_in_both_directions() {
    let server = Server::holdfast().start();
    let mut db = filled(&server, 250);
    db.expect("XDEL s 101 101 999", ":1");
    db.expect("XRANGE s (99-0 102", "[['100-0', ['n', '100']], ['102-0', ['n', '102']]]");
    db.expect("XREVRANGE s 101 - COUNT 1", "[['100-0', ['n', '100']]]");
    db.expect("XRANGE s - + COUNT 0", "*nil");
    db.expect("XRANGE s x +", "-ERR Invalid stream ID specified as stream command argument");
    db.expect("XLEN s", ":249");
}

#[test]
fn trimming_is_exact_or_by_whole_nodes() {
    let server = Server::holdfast().start();
    let mut db = filled(&server, 350);
    db.expect("XTRIM s MAXLEN ~ 0 LIMIT 150", ":100");
    db.expect("XTRIM s MINID ~ 250", ":100");
    db.expect("XTRIM s MINID 250", ":49");
    db.expect(
        "XTRIM s MAXLEN 5 LIMIT 1",
        "-ERR syntax error, LIMIT cannot be used without the special ~ option",
    );
    db.expect("XADD s MAXLEN 0 * a 1", "'1...");
    db.expect("XLEN s", ":0");
    db.expect("TYPE s", "+stream");
}

#[test]
fn xread_replies_with_a_map_in_resp3() {
    let server = Server::holdfast().start();
    let mut db = filled(&server, 2);
    db.expect("XREAD STREAMS absent s 0 1", "[['s', [['2-0', ['n', '2']]]]]");
    db.expect("XREAD BLOCK 1 STREAMS s $", "*nil");
    db.resp3().expect("XREAD STREAMS s +", "{'s': [['2-0', ['n', '2']]]}");
}

#[test]
fn a_blocked_reader_gets_only_what_is_added_later() {
    let server = Server::holdfast().start();
    let (mut db, mut reader) = (filled(&server, 1), server.client());
    reader.send("XREAD BLOCK 0 STREAMS s other $ $");
    wait_until_blocked(&mut db, 1);
    db.expect("XADD s 2 n 2", "'2-0'");
    reader.expect_next("[['s', [['2-0', ['n', '2']]]]]");
}

#[test]
fn blocked_consumers_are_served_in_turn_and_told_when_the_group_goes() {
    let server = Server::holdfast().start();
    let (mut db, mut ann, mut bob) = (server.client(), server.client(), server.client());
    db.expect("XGROUP CREATE s g $ MKSTREAM", "+OK");
    ann.send("XREADGROUP GROUP g ann BLOCK 0 STREAMS s >");
    wait_until_blocked(&mut db, 1);
    bob.send("XREADGROUP GROUP g bob BLOCK 0 STREAMS s >");
    wait_until_blocked(&mut db, 2);
    db.expect("XADD s 1 n 1", "'1-0'");
    ann.expect_next("[['s', [['1-0', ['n', '1']]]]]");
    db.expect("XGROUP DESTROY s g", ":1");
    bob.expect_next("-NOGROUP ...");
}

#[test]
fn entries_stay_pending_until_acknowledged_and_can_be_claimed() {
    let server = Server::holdfast().start();
    let mut db = filled(&server, 4);
    db.expect("XGROUP CREATE s g 0", "+OK");
    db.expect("XGROUP CREATE s g 0", "-BUSYGROUP Consumer Group name already exists");
    db.expect("XREADGROUP GROUP g ann STREAMS s >", "[['s', [['1-0', ...");
    db.expect("XACK s g 1 1 9", ":1");
    db.expect("XDEL s 2", ":1");
    db.expect("XREADGROUP GROUP g ann COUNT 2 STREAMS s 0", "[['s', [['2-0', *nil], ['3-0', ['n', '3']]]]]");
    db.expect("XCLAIM s g bob 3600000 3", "[]");
    db.expect("XAUTOCLAIM s g bob 0 - COUNT 2 JUSTID", "['4-0', ['3-0'], ['2-0']]");
    db.expect("XPENDING s g", "[:2, '3-0', '4-0', [['ann', '1'], ['bob', '1']]]");
    db.expect("XGROUP DELCONSUMER s g ann", ":1");
    db.expect("XPENDING s g - + 9", "[['3-0', 'bob', :...");
}

#[test]
fn the_log_restores_generated_ids_trims_and_deliveries() {
    let server = Server::holdfast().with_log("always").with("stream-node-max-entries", 10).start();
    let mut db = filled(&server, 45);
    let replies = db.pipeline(&[
        "XADD s MAXLEN ~ 30 * n generated",
        "XTRIM s MINID ~ 25",
        "XGROUP CREATE s g 0",
        "XREADGROUP GROUP g ann COUNT 6 STREAMS s >",
        "XREADGROUP GROUP g quiet NOACK COUNT 1 STREAMS s >",
        "XREADGROUP GROUP g ann COUNT 2 STREAMS s 0",
        "XREADGROUP GROUP g newcomer STREAMS s 0",
        "XDEL s 23",
        "XCLAIM s g bob 0 23 24 IDLE 5000",
        "XAUTOCLAIM s g cat 0 25 COUNT 1",
        "XCLAIM s g luckless 0 999",
    ]);
    assert!(!replies.iter().any(|reply| reply.is_error()), "{replies:?}");
    let state = |db: &mut Client| {
        let full = db.run("XINFO STREAM s FULL COUNT 0").to_string();
        // The number of nodes and the times that consumers were seen are not logged, as in Redis.
        let words: Vec<_> = full.split(", ").collect();
        let kept = words.windows(2).filter(|pair| !pair[0].ends_with("-time'") && !pair[0].contains("radix"));
        kept.map(|pair| pair[1]).collect::<Vec<_>>().join(" ")
    };
    let before = state(&mut db);
    let restarted = server.kill().with("stream-node-max-entries", 100).start();
    assert_eq!(state(&mut restarted.client()), before);
}

#[test]
fn a_count_of_entries_read_that_overflows_is_unknown() {
    let server = Server::holdfast().start();
    let mut db = server.client();
    db.expect("XGROUP CREATE s g 0 MKSTREAM ENTRIESREAD 9223372036854775807", "+OK");
    db.expect("XADD s 1-1 f v", "'1-1'");
    db.expect("XREADGROUP GROUP g ann STREAMS s >", "[['s', [['1-1', ['f', 'v']]]]]");
    let group = "'name', 'g', 'consumers', :1, 'pending', :1, 'last-delivered-id', '1-1'";
    db.expect("XINFO GROUPS s", &format!("[[{group}, 'entries-read', nil, 'lag', :0]]"));
}
